"""The race between a leading method and its rival, first with stand-ins and then with models."""

import math
import sys
import time
from dataclasses import dataclass, field

import pandas as pd
import pytest

import robustsc as rs
from experiments.benchmark import families
from experiments.benchmark.baselines.two_stage import ByHighs
from robustsc.decomposition.benders import algorithm
from robustsc.solvers.core import race as racing
from robustsc.solvers.core.certificate import Certificate, certify
from robustsc.solvers.core.race import Rival, race
from robustsc.solvers.core.search_state import history_table
from robustsc.solvers.core.settings import Settings


@dataclass(frozen=True)
class Answer:
    certificate: Certificate
    history: pd.DataFrame = field(default_factory=history_table)


def answer(name, value, bound, maximize=False):
    how = {"target": 1e-4, "seconds": 0.0, "method": name, "solver": ""}
    return Answer(certify(value, bound, maximize=maximize, **how))


def stalling(name, value, bound, maximize=False):
    """A method that stays at this plan and bound until it is stopped."""

    def solve(settings):
        while settings.seconds_left:
            settings.show(value, bound)
            time.sleep(0.001)
        return answer(name, value, bound, maximize)

    return solve


def small(solve):
    return Rival(solve, entries=0, is_discrete=False)


@pytest.fixture(autouse=True)
def _no_head_start(monkeypatch):
    monkeypatch.setattr(racing, "HEAD_START", 0)
    monkeypatch.setattr(racing, "_GLANCE", 0.001)


def test_a_proof_by_the_rival_stops_a_stalled_lead():
    before = sys.getswitchinterval()
    found = race(
        stalling("lead", 12, 5), small(lambda _: answer("rival", 10, 10)), Settings(), False
    )
    assert (found.certificate.status, found.certificate.method) == ("optimal", "rival")
    assert found.history.objective.iloc[-1] == 10
    assert sys.getswitchinterval() == pytest.approx(before)


@pytest.mark.parametrize("sign", [1, -1])
def test_without_a_proof_the_better_plan_gets_the_better_bound(sign):
    lead, rival = (
        stalling("lead", sign * 11, sign * 5, sign < 0),
        answer("rival", sign * 12, sign * 9, sign < 0),
    )
    found = race(
        lead, small(lambda _: rival), Settings.starting_now(0.3, 1e-4), sign < 0
    ).certificate
    assert (found.method, found.objective, found.bound) == ("lead", sign * 11, sign * 9)


def test_a_rival_that_could_not_end_soon_is_not_started():
    started = []
    rival = Rival(started.append, entries=10**9, is_discrete=False)
    found = race(stalling("lead", 12, 5), rival, Settings.starting_now(0.05, 1e-4), False)
    assert (found.certificate.objective, started) == (12, [])


def test_a_rival_that_does_not_fit_leaves_the_lead_its_plan_and_its_warning():
    def lead(settings):
        settings.warn_of_no_proof("the cuts failed")
        return answer("lead", 12, 5)

    def rival(settings):
        raise MemoryError

    with pytest.warns(RuntimeWarning, match="the cuts failed"):
        assert race(lead, small(rival), Settings(), False).certificate.objective == 12


def test_a_plan_outweighs_a_claim_of_infeasibility():
    claim = Answer(Certificate("infeasible", None, None, None, 0.0, "rival", ""))
    found = race(lambda _: answer("lead", 12, 5), small(lambda _: claim), Settings(), False)
    assert found.certificate.status == "feasible"


@pytest.mark.parametrize(
    ("gaps", "seconds"), [((1e-2, 1e-3), 4), ((1e-2, 1e-2), 80), ((math.inf, math.inf), 80)]
)
def test_the_time_to_a_proof_follows_the_recent_rate(gaps, seconds):
    contest = racing._Race(Rival(None, 10**12, False), Settings())
    contest.end()
    contest._times, contest._gaps = [0.0, 3.0, 7.0], [math.inf, *gaps]
    assert contest._seconds_to_proof(8.0) == pytest.approx(seconds)


@pytest.fixture
def _benders_stalls(monkeypatch):
    def stall(self, *arguments, **options):
        while self.settings.seconds_left:
            time.sleep(0.001)

    monkeypatch.setattr(algorithm.Benders, "_branch", stall)


@pytest.mark.usefixtures("_benders_stalls")
def test_a_users_model_is_proven_by_the_extensive_form_when_benders_stalls():
    model, plain = families.arcs(3, 10, seed=0), ByHighs()
    found = rs.decomposition.benders(*model)
    assert found.certificate.method.startswith("extensive form")
    first_cost, (flows,) = model.first.objective.value, found.recourse.values()
    total = first_cost + (next(iter(model.scenarios.values())) * flows).sum(axis=1)
    assert found.scenario_values == pytest.approx(total)
    assert found.certificate.objective == pytest.approx(
        plain(plain.prepare(model)).objective, rel=1e-4
    )


@pytest.mark.usefixtures("_benders_stalls")
def test_a_network_is_proven_by_the_extensive_form_when_benders_stalls():
    network = rs.cases.random_network(4, 8, 20, 14, seed=1)
    found, right = (network.optimize(method=each) for each in ("auto", "extensive"))
    assert (found.certificate.status, found.certificate.method) == ("optimal", "branch and bound")
    assert found.certificate.objective == pytest.approx(right.certificate.objective, rel=1e-4)
    assert found.history.bound.iloc[-1] == pytest.approx(found.certificate.bound)
