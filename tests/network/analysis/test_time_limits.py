"""Analyses that are stopped. The clock is stood in for, so that no test depends on a time."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from robustsc.network.analysis.single_outages import Trials
from robustsc.network.analysis.steady_outages import SteadyFlow
from robustsc.solvers.core.settings import Settings
from tests.marks import long


def stopped_after(calls, owner, network, time_limit=None):
    """The cheapest stock, with the deadline passing after this many batches of outages."""
    real = owner.times_to_survive
    with mock.patch.object(owner, "times_to_survive", autospec=True, side_effect=real) as spy:
        left = property(
            lambda self: 1e3 * (self.is_finishing or not self.monitor or spy.call_count < calls)
        )
        with (
            mock.patch.object(Settings, "seconds_left", left),
            mock.patch.object(Settings, "within", lambda self, seconds: self),
        ):
            return rs.network.cheapest_stock(network, time_limit=time_limit)


def check(found, network, least):
    certificate = found.certificate
    assert certificate.has_plan
    assert certificate.bound <= least * (1 + 1e-6) <= certificate.objective * (1 + 1e-5)
    again = rs.network.cheapest_stock(network.replace(inventory=found.inventory))
    assert again.outages.empty


@pytest.mark.parametrize("calls", [0, 1, long(3), long(4)])
def test_a_stopped_search_gives_stock_that_is_enough(calls):
    network = rs.cases.random_supply_base(3, 2, seed=calls)
    least = rs.network.cheapest_stock(network).certificate.objective
    with mock.patch.dict(rs.network.cheapest_stock.__globals__, _OUTAGES_AT_ONCE=15):
        found = stopped_after(calls, SteadyFlow, network)
    check(found, network, least)


@pytest.mark.parametrize(("calls", "time_limit"), [(0, None), long(1, 1000)])
def test_a_stopped_search_gives_reserves_that_are_enough(calls, time_limit):
    network = rs.cases.random_supply_base(1, 1, seed=1)
    demand = pd.concat([network.demand.assign(period=t) for t in (1, 2)])
    network = network.replace(demand=demand, inventory=network.inventory.assign(quantity=0))
    least = rs.network.cheapest_stock(network).certificate.objective
    found = stopped_after(calls, Trials, network, time_limit)
    assert least > 0
    assert any("stopped" in note for note in found.notes)
    check(found, network, least)


def test_the_solves_of_a_sweep_share_its_limit():
    real = rs.Network.optimize
    with (
        mock.patch.object(rs.Network, "optimize", autospec=True, side_effect=real) as spy,
        mock.patch.object(Settings, "seconds_left", 600.0),
    ):
        rs.network.sweep(
            rs.cases.random_network(1, 2, 3, 1),
            "demand.price",
            [1, 2, 3],
            scale=True,
            time_limit=600,
        )
    limits = [call.kwargs["time_limit"] for call in spy.call_args_list]
    assert np.allclose(limits, [200, 300, 600])
