"""What every search relies on: a closed state is optimal, and a refuted bound is not kept."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings


@given(
    value=st.floats(-1e9, 1e9),
    gap=st.sampled_from([0, 1e-6, 1e-4, 0.05]),
    unit=st.sampled_from([1e-6, 1, 1e6]),
    scale=st.sampled_from([1, -1, 1024, -1 / 64]),
)
def test_pruning_at_the_cutoff_proves_the_gap_and_no_less_does(value, gap, unit, scale):
    state = SearchState(Settings(gap), unit)
    state.offer("plan", value)
    state.update(value - 1.01 * max(gap, 1e-6) * max(abs(value), 1e-3 * unit))
    assert not state.is_closed
    assert state.certificate("", "", scale).status == "feasible"
    state.update(state.cutoff)
    assert state.is_closed
    certificate = state.certificate("", "", scale)
    assert (certificate.status, certificate.objective) == ("optimal", scale * value)


def test_a_bound_that_a_later_plan_beats_leaves_the_certificate_and_the_history():
    state = SearchState(Settings())
    state.update(10)
    assert state.offer("good", 8)
    assert not state.offer("worse", 9)
    assert state.certificate("", "").bound is None
    state.update(5)
    assert (state.incumbent, state.bound) == ("good", 5)
    assert state.history_table(-2).bound.dropna().tolist() == [-10]


@pytest.mark.parametrize(
    ("value", "bound", "status"),
    [
        (math.inf, math.inf, "infeasible"),
        (math.inf, 3, "no_solution"),
        (-math.inf, -math.inf, "unbounded"),
    ],
)
def test_the_verdicts_without_a_plan(value, bound, status):
    state = SearchState(Settings())
    state.value, state.bound = value, bound
    assert state.certificate("", "").status == status
    assert state.is_closed == (status != "no_solution")
