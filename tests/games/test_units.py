"""A change of units, or a huge number for "unlimited", leaves each game's answer as it was."""

import pandas as pd
import pytest

import robustsc as rs
from tests.marks import every_other

UNITS = [(1e-6, 1e-5), (1e-6, 1e6), (1e9, 1e-5), (1e9, 1), (1e3, 1e6), (1, 1)]
# The powers of price and of quantity in each column.
POWERS = {
    (1, 0): "unit_cost holding_cost max_price min_price price rival_cost delivery_cost "
    "backorder_cost",
    (0, 1): "capacity min_order quantity material_capacity base rival_base rival_capacity",
    (1, 1): "fixed_cost budget",
    (-1, 1): "slope rival_slope cross_slope",
}
LIMITS = ("capacity", "material_capacity", "rival_capacity")


def restated(game, price, quantity):
    """With 999999999, or more where that is no longer much, in each empty limit that has one."""
    tables = {table.name: getattr(game, table.name) for table in game.schema}
    for frame in tables.values():
        for (of_price, of_quantity), names in POWERS.items():
            for name in frame.columns.intersection(names.split()):
                frame[name] = frame[name] * price**of_price * quantity**of_quantity
        for name in frame.columns.intersection(LIMITS):
            roles = frame.get("role", frame.index * 0)
            applies = frame[name].notna().groupby(roles).transform("any")
            frame[name] = frame[name].mask(
                applies & (frame[name].isna() | (frame[name] == float("inf"))),
                999999999 * max(quantity, 1),
            )
    return game.replace(**tables)


def with_unlimited_sites(game):
    sites = game.sites
    # A centre that can lose a share of its capacity must have one.
    unlimited = (sites.index % 3 == 1) & pd.isna(sites.get("loss_mean"))
    return game.replace(sites=sites.assign(capacity=sites.capacity.mask(unlimited)))


def resellers(seed):
    return rs.cases.random_resellers(
        1, 3, 3, suppliers=1, routes=1, products=1, periods=2, scenarios=2, seed=seed
    )


def closed_loop(seed):
    return rs.cases.random_closed_loop(2, 2, 2, materials=1, candidates=2, seed=seed)


def opportunistic(seed):
    return rs.cases.random_opportunistic(3, 4, 10, seed=seed)


QUESTIONS = [
    *((resellers, {"method": method}) for method in ("enumeration", "cuts", "kkt")),
    (resellers, {"split": "central", "method": "cuts"}),
    (closed_loop, {}),
    (closed_loop, {"pooled": True}),
    (closed_loop, {"risk": rs.risk.CVaR(0.5)}),
    *((opportunistic, {"method": method}) for method in ("auto", "milp", "kkt")),
]


# Each question meets every other pair of units, and so each game meets them all.
@pytest.mark.parametrize(
    ("make", "options", "seed"),
    every_other(
        [(*each, seed) for k, each in enumerate(QUESTIONS) for seed in range(k % 2, len(UNITS), 2)],
        3,
    ),
    ids=lambda each: getattr(each, "__name__", repr(each)),
)
def test_the_answer_does_not_depend_on_units(make, options, seed):
    game, (price, quantity) = with_unlimited_sites(make(seed)), UNITS[seed]
    expected = game.optimize(**options).certificate
    found = restated(game, price, quantity).optimize(time_limit=30, **options).certificate
    assert (found.status, expected.status) == ("optimal", "optimal")
    assert found.objective / price / quantity == pytest.approx(expected.objective, rel=2e-4)
