"""Lead time and shortfall, as limits or at a price: Section 4.3 of Mohammaddust et al. (2017)."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from robustsc._checks import Array, number
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.plan import Plan
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.requirement_base import Needs, Requirement, Terms


@dataclass(frozen=True)
class LeadTime(Requirement):
    """No path in use takes longer than `limit`, in any scenario.

    At most `gamma` of a path's unit times reach their tolerance at once; None means all. This is
    Bertsimas and Sim's budget of uncertainty.
    """

    limit: float
    gamma: float | None = None

    needs = Needs.only(whole_paths=True)

    def __post_init__(self) -> None:
        number("the lead time limit", self.limit, least=0)
        number("gamma", self.gamma or 0, least=0)

    def terms(self, decisions: Decisions) -> Terms:
        if not decisions.limits.is_rigid:
            lead = _LongestLeadTime(decisions.structure, self.gamma)
            room = decisions.limits.room("lead time limit", [""], [self.limit], lead.unit)
            rows = [*lead.constraints, lead.time <= self.limit / lead.unit + room]
            return Terms(rows, lead.on_operations, lead.variables)
        structure = decisions.structure
        fixed, per_unit = _times(structure, self.gamma)
        with np.errstate(divide="ignore", invalid="ignore"):
            most = np.where(fixed > self.limit, 0, (self.limit - fixed) / per_unit)
        if not (slow := np.flatnonzero(most < structure.most_flow)).size:
            return Terms()
        most = most[None, slow] / structure.quantity_unit
        return Terms(on_operations=lambda operations: [operations.flow[:, slow] <= most])


@dataclass(frozen=True)
class Shortfall(Requirement):
    """No delivery falls short of its market's peak demand by more than `limit`, in any scenario.

    The peak of a demand without an upper limit is its 99.9% quantile. As in (28) of Mohammaddust et
    al. (2017), a closed market falls short by all its demand, unless `closed_markets` is False.
    """

    limit: float
    closed_markets: bool = True

    needs = Needs.only(unprofitable_deliveries=True)

    def __post_init__(self) -> None:
        number("the shortfall limit", self.limit, least=0)

    def terms(self, decisions: Decisions) -> Terms:
        unit = decisions.structure.quantity_unit
        limit = self.limit / unit + decisions.limits.room(
            "shortfall limit", [""], [self.limit], unit
        )
        return Terms(on_operations=lambda ops: [_shortfalls(ops, self.closed_markets) <= limit])


@dataclass(frozen=True)
class Responsiveness(Requirement):
    """Take `lead_time` × the longest lead time + `shortfall` × the largest shortfall from profit.

    The two are prices in money. With `normalized` they are the weights of (24) in Mohammaddust et
    al. (2017), and apply to shares of the longest possible lead time and of the largest peak
    demand.
    """

    lead_time: float = 0.0
    shortfall: float = 0.0
    gamma: float | None = None
    closed_markets: bool = True
    normalized: bool = False

    def __post_init__(self) -> None:
        for name in ("lead_time", "shortfall", "gamma"):
            number(name, getattr(self, name) or 0, least=0)

    @property
    def needs(self) -> Needs:
        is_timed = self.lead_time > 0
        return Needs.only(
            unprofitable_deliveries=self.shortfall > 0, whole_paths=is_timed, branching=is_timed
        )

    def alone(self) -> None:
        return None

    def _prices(self, structure: Structure) -> tuple[float, float]:
        """The penalties in money for a unit of lead time, and for a unit of shortfall."""
        if not self.normalized:
            return self.lead_time, self.shortfall
        peak, longest = structure.markets.peak.max(axis=0), 1.0
        if self.lead_time:
            fixed, per_unit = structure.times(self.gamma)
            longest = (fixed + per_unit * peak[structure.point]).max()
        return self.lead_time / longest, self.shortfall / peak.max()

    def terms(self, decisions: Decisions) -> Terms:
        structure = decisions.structure
        lead = _LongestLeadTime(structure, self.gamma) if self.lead_time else None
        short = cp.Variable(nonneg=True, name="shortfall")
        per_time, per_unit = self._prices(structure)
        penalty = per_unit * structure.quantity_unit * short

        def on_operations(operations: Operations) -> list[cp.Constraint]:
            rows = [_shortfalls(operations, self.closed_markets) <= short] if per_unit else []
            return rows + (lead.on_operations(operations) if lead else [])

        if lead is None:
            return Terms((), on_operations, [short], penalty / structure.money_unit)
        penalty += per_time * lead.unit * lead.time
        return Terms(
            lead.constraints,
            on_operations,
            [short, *lead.variables],
            penalty / structure.money_unit,
        )

    def penalty(self, plan: Plan) -> float:
        per_time, per_unit = self._prices(plan.structure)
        lead = plan.lead_time(self.gamma).max() if per_time else 0
        return float(per_time * lead + per_unit * plan.shortfall(self.closed_markets).max())


class _LongestLeadTime:
    """A variable `time`, in multiples of `unit`, that is at least the time of every path in use.

    A path's fixed time counts only if the path is used. Mohammaddust et al. model that with a
    binary for each path and scenario. One binary for each distinct fixed time is enough: it says
    whether the longest lead time reaches that level, and only then may the paths with that fixed
    time carry flow.
    """

    def __init__(self, structure: Structure, gamma: float | None) -> None:
        fixed, per_unit = _times(structure, gamma)
        most = structure.most_flow
        self.unit = max((fixed + per_unit * most).max(), 1e-9)
        levels, self._level = np.unique(fixed.round(12), return_inverse=True)
        self.time = cp.Variable(bounds=[0, 1], name="lead_time")
        self._reaches = reaches = cp.Variable(len(levels), boolean=True, name="reaches")
        self.variables = [self.time, reaches]
        self._fixed, self._per_unit = (
            fixed / self.unit,
            per_unit * structure.quantity_unit / self.unit,
        )
        self._most = most / structure.quantity_unit
        # `levels` are the distinct fixed times in order, and `reaches` has a binary for each. The
        # longest time lies between the last level that it reaches and the next.
        steps = np.diff([0, *levels, self.unit]) / self.unit
        self.constraints = [
            steps[:-1] @ reaches <= self.time,
            self.time <= steps[0] + steps[1:] @ reaches,
        ]
        if len(levels) > 1:
            self.constraints.append(reaches[1:] <= reaches[:-1])

    def on_operations(self, operations: Operations) -> list[cp.Constraint]:
        reaches = self._reaches[self._level]
        spare = self.time - cp.multiply(self._fixed, reaches)
        return [
            cp.multiply(self._per_unit[None, :], operations.flow) <= spare[None, :],
            operations.flow <= cp.multiply(self._most, reaches)[None, :],
        ]


def _times(structure: Structure, gamma: float | None) -> tuple[Array, Array]:
    if not structure.has_times:
        raise ValueError("a lead time needs fixed_time or unit_time in sites, routes or links")
    return structure.times(gamma)


def _shortfalls(operations: Operations, closed_markets: bool) -> cp.Expression:
    """Peak demand less the delivery, as scenarios by demand points, in the model's units."""
    markets = operations.structure.markets
    peak = operations.conditions.demand(markets.peak / operations.unit)
    if not closed_markets:
        peak = cp.multiply(
            peak, operations.structure.of_markets(operations.decisions.open)[None, :]
        )
    return peak - operations.delivered
