"""Networks and assertions that several tests share."""

import pandas as pd
import pytest
from hypothesis import settings

import robustsc as rs


def two_plants(demand=None, **tables):
    """Near is cheap but small, and floods one time in ten."""
    base = {
        "sites": {
            "site": ["Near", "Far", "Shop"],
            "role": ["source", "source", "market"],
            "fixed_cost": [20, 50, 0],
            "capacity": [12, 30, None],
        },
        "routes": {"origin": ["Near", "Far"], "destination": "Shop", "unit_cost": [1, 2]},
        "demand": [{"market": "Shop"} | (demand or {"mean": 10, "price": 20})],
        "scenarios": {"scenario": ["calm", "flood"], "probability": [0.9, 0.1]},
        "disruptions": [{"scenario": "flood", "site": "Near"}],
    }
    return rs.Network(**(base | tables))


def gear_pin(probabilities=None, capacity_cost=(0.2, 0.2), usable="", low=None):
    case = rs.cases.gear_pin()
    sites, demand = case.sites, case.demand
    sites.loc[:1, "capacity_cost"] = capacity_cost
    demand["low"] = demand.low if low is None else low * demand.high
    case = case.replace(sites=sites, demand=demand, stocks=case.stocks.assign(usable=usable))
    return case.with_probabilities(probabilities) if probabilities else case


def two_depots(**tables):
    """Lanes only. The plant fails one time in five, and only West has room for stock."""
    return rs.Network(
        pd.DataFrame(
            [
                ("Plant", "source", 0.01, 0.01),
                ("West", "hub", 0.02, 0.03),
                ("East", "hub", 0, 0),
                ("A", "market", 0, 0),
                ("B", "market", 0, 0),
            ],
            columns=["site", "role", "unit_time", "time_tolerance"],
        ),
        pd.DataFrame(
            [
                ("Plant", "West", 3, 1),
                ("Plant", "East", 3, 4),
                ("West", "A", 1, 1),
                ("West", "East", 2, 1),
                ("East", "B", 1, 1),
            ],
            columns=["origin", "destination", "unit_cost", "fixed_time"],
        ),
        {"market": ["A", "B"], "mean": [100, 50], "price": 10},
        scenarios={"scenario": ["calm", "strike"], "probability": [0.8, 0.2]},
        disruptions=[{"scenario": "strike", "site": "Plant"}],
        **tables,
    )


few = settings(max_examples=max(settings().max_examples // 3, 3))


def assert_agree(one, other):
    assert one.certificate.status == other.certificate.status
    if one.certificate.has_plan:
        assert one.certificate.objective == pytest.approx(
            other.certificate.objective, rel=2e-4, abs=1e-4
        )


BOX, ELLIPSOID = rs.ambiguity.Box([0.02, 0.004, 0.012, 0.001]), rs.ambiguity.Ellipsoid(0.02)
