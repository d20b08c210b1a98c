"""Side conditions on a network design. Any of them combine in one `require=[...]` list."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._arrays import filled, positions
from robustsc._checks import Array, finite, number
from robustsc.network.data.arrays.sites import NO_PLANTS
from robustsc.network.data.graph.arcs import MAKE, SHIP
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.schema import ROLES
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.requirement_base import Needs, Requirement, Terms
from robustsc.network.formulation.responsive import LeadTime, Responsiveness, Shortfall
from robustsc.network.formulation.view import ModelView
from robustsc.tables.faults import suggestion

__all__ = [
    "Custom",
    "LeadTime",
    "ModelView",
    "Needs",
    "OpenSites",
    "PRobust",
    "ProfitFloor",
    "Requirement",
    "Responsiveness",
    "Shortfall",
    "Spending",
    "Terms",
    "Without",
]

# The mitigation strategies that `Without` can switch off.
STRATEGIES = ("stock", "pooling", "reserve", "substitution")
# Under a `Custom` requirement, the derived upper bounds on what may be bought, held or made are
# multiplied by this factor. A user's constraint, such as a margin of capacity or days of cover, can
# ask for far more than demand alone makes worth having.
HEADROOM = 10_000


@dataclass(frozen=True)
class Spending(Requirement):
    """Fixed costs of sites and lanes, fortification and capacity bought come to at most `limit`."""

    limit: float

    needs = Needs.only()

    def __post_init__(self) -> None:
        number("the spending limit", self.limit, least=0)

    def terms(self, decisions: Decisions) -> Terms:
        money = decisions.structure.money_unit
        room = decisions.limits.room("spending limit", [""], [self.limit], money)
        return Terms([decisions.spending <= self.limit / money + room])


@dataclass(frozen=True)
class OpenSites(Requirement):
    """Between `least` and `most` sites of one role are open."""

    role: str
    least: float = 0
    most: float | None = None

    needs = Needs.only()

    def __post_init__(self) -> None:
        if self.role not in ROLES:
            raise ValueError(f"role must be one of {', '.join(ROLES)}, not {self.role!r}")
        number("least", self.least, least=0)
        if self.most is not None:
            number("most", self.most, least=self.least)

    def terms(self, decisions: Decisions) -> Terms:
        counts = decisions.structure.sites.has_role(self.role)
        if self.role == "plant" and not counts.any():
            raise ValueError(f"{NO_PLANTS}; limit the open sources")
        count = counts @ decisions.open
        room = decisions.limits.room
        rows = [
            count >= self.least - room(f"fewest open {self.role}s", [""], [self.least], 1, False)
        ]
        if self.most is not None:
            rows.append(count <= self.most + room(f"most open {self.role}s", [""], [self.most], 1))
        return Terms(rows)


@dataclass(frozen=True, init=False)
class Without(Requirement):
    """Switch off mitigation strategies of Mohammaddust et al. (2017).

    `stock`
        No stock goes straight from its hub to a market.
    `pooling`
        No stock goes through another hub.
    `reserve`
        No source or hub ever handles more than when nothing fails.
    `substitution`
        No normal route ever carries more than when nothing fails.
    """

    strategies: tuple[str, ...]

    def __init__(self, *strategies: str) -> None:
        for name in strategies:
            if name not in STRATEGIES:
                raise ValueError(f"{name!r} is not one of {', '.join(STRATEGIES)}")
        object.__setattr__(self, "strategies", strategies)

    @property
    def needs(self) -> Needs:
        compares = "reserve" in self.strategies or "substitution" in self.strategies
        # Without reserve or substitution, the flows in a disruption are capped by those of the
        # scenario in which nothing fails. Unprofitable deliveries in that scenario can then pay,
        # because they raise the caps.
        return Needs.only(
            unprofitable_deliveries=compares, listed_scenarios=compares, slow_benders=compares
        )

    def alone(self) -> "Without":
        return Without(*(name for name in self.strategies if name in ("stock", "pooling")))

    def restrict(self, structure: Structure) -> Structure:
        arcs = structure.arcs
        barred = np.where(arcs.is_pooled, "pooling" in self.strategies, "stock" in self.strategies)
        structure = replace(structure, arcs=arcs[~barred | (arcs.stock < 0)])
        if not self.needs.listed_scenarios or structure.is_demand_driven:
            return structure
        # The flows of the scenario in which nothing fails cap those of all others. To raise these
        # caps, it may have to make the flows of every other scenario too, and store the goods. The
        # bounds on flows must leave room for the weight of those goods.
        others = min(len(structure.scenarios) - 1, len(arcs))
        weight = structure.most_of_product @ structure.goods.weight
        return replace(structure, forced_weight=structure.forced_weight + others * weight)

    def terms(self, decisions: Decisions) -> Terms:
        if not self.needs.listed_scenarios:
            return Terms()
        structure = decisions.structure
        baseline = structure.scenarios.baseline("switching off reserve or substitution")
        by_route, arcs = "substitution" in self.strategies, structure.arcs
        normal = np.flatnonzero((arcs.stock < 0) & np.isin(arcs.kind, (SHIP, MAKE)))
        handled = structure.throughput[:, np.flatnonzero(structure.sites.role != "market")]
        loads = structure.in_each_period(handled)[normal]
        usual = cp.Variable(len(normal) if by_route else loads.shape[1], nonneg=True, name="usual")

        def on_operations(operations: Operations) -> list[cp.Constraint]:
            load = operations.flow[:, normal] if by_route else operations.flow[:, normal] @ loads
            is_calm = operations.conditions.data(
                1.0 * (operations.conditions.rows == baseline)[:, None]
            )
            return [load <= usual[None, :], load >= is_calm @ usual[None, :]]

        return Terms(on_operations=on_operations, variables=[usual])


@dataclass(frozen=True, eq=False)
class ProfitFloor(Requirement):
    """The profit of a scenario is at least `floor`. A cost is a negative profit.

    `floor` is one number for all scenarios, or a mapping from the names of some.
    """

    floor: float | Mapping[str, float]

    needs = Needs.only(exact_profit=True, listed_scenarios=True)

    def alone(self) -> None:
        return None

    def terms(self, decisions: Decisions) -> Terms:
        names = decisions.structure.scenarios.name
        floors = self.floor if hasattr(self.floor, "items") else dict.fromkeys(names, self.floor)
        return _floors(decisions, "profit floor", by_scenario(floors, names))


@dataclass(frozen=True, eq=False)
class PRobust(Requirement):
    """Each scenario earns at least the share `p` of its best: (64) of Mohammaddust et al.

    The floor is best − (1 − p) |best|. So where the best is a loss or a cost, `p` = 0.9 allows one
    that is 10% larger. Pass `Network.scenario_optima()` as `best` to avoid computing it again.
    """

    p: float
    best: Mapping[str, float] | None = field(default=None, repr=False)

    needs = Needs.only(exact_profit=True, listed_scenarios=True)

    def __post_init__(self) -> None:
        number("p", self.p, most=1)

    def given_optima(self, optima: Callable[[], Mapping[str, float]]) -> "PRobust":
        return replace(self, best=optima()) if self.best is None else self

    def alone(self) -> None:
        return None

    def terms(self, decisions: Decisions) -> Terms:
        structure = decisions.structure
        best = structure.sign * by_scenario(self.best, structure.scenarios.name)
        return _floors(decisions, "p-robust floor", best - (1 - self.p) * np.abs(best))


@dataclass(frozen=True)
class Custom(Requirement):
    """Your own cvxpy constraints, which `constraints` makes from a `ModelView`.

    >>> one_of_two = Custom(lambda model: [model.open["North"] + model.open["South"] <= 1])
    """

    constraints: Callable[[ModelView], Iterable[cp.Constraint]] = field(repr=False)

    needs = Needs.only(
        unprofitable_deliveries=True, exact_profit=True, listed_scenarios=True, extensive_form=True
    )

    def alone(self) -> None:
        return None

    def restrict(self, structure: Structure) -> Structure:
        return replace(structure, headroom=max(structure.headroom, HEADROOM))

    def terms(self, decisions: Decisions) -> Terms:
        def on_operations(operations: Operations) -> list[cp.Constraint]:
            made = self.constraints(ModelView(operations))
            return [made] if isinstance(made, cp.Constraint) else list(made)

        return Terms(on_operations=on_operations)


def listed_limits(limits: pd.DataFrame) -> Iterator[Requirement]:
    """A requirement for each row of the table `limits`."""
    for row in limits.itertuples():
        if row.limit == "spending":
            yield Spending(row.most)
        else:
            role = row.limit.removeprefix("open_").removesuffix("s")
            yield OpenSites(
                role, float(filled(row.least)), None if np.isnan(row.most) else row.most
            )


def by_scenario(values: Any, names: Array) -> Array:
    """A mapping's values in the order of `names`, with NaN for those that it leaves out."""
    keys = [str(key) for key, _ in values.items()]
    rows, ordered = positions(keys, names), np.full(len(names), np.nan)
    if (rows < 0).any():
        key = keys[rows.argmin()]
        raise ValueError(f"{key!r} is not a scenario{suggestion(key, names)}")
    ordered[rows] = finite("each scenario's value", [value for _, value in values.items()])
    return ordered


def _floors(decisions: Decisions, kind: str, floors: Array) -> Terms:
    """Terms that keep each scenario's profit, after spending, above its floor. NaN means none."""
    money = decisions.structure.money_unit

    def on_operations(operations: Operations) -> list[cp.Constraint]:
        conditions, row_floors = operations.conditions, floors[operations.conditions.rows, None]
        if not (floored := np.flatnonzero(~np.isnan(floors[conditions.stated]))).size:
            return []
        sign = decisions.structure.sign
        name = kind if sign > 0 else kind.replace("profit", "cost").replace("floor", "ceiling")
        room = decisions.limits.room(name, [""], sign * row_floors, money, rises=sign < 0)
        lowest = conditions.data(np.nan_to_num(row_floors) / money) - room
        return [operations.profit[floored] - decisions.spending >= lowest[floored, 0]]

    return Terms(on_operations=on_operations, kind_of_scenario=np.isnan(floors))
