"""Measures of realised profit, as requirements that change what the methods weigh.

CVaR and its relatives need each scenario's expected shortfall below a threshold, which is bounded
from below by cuts. A worst case needs the ends of demand, and any other measure a list of demands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.network.data.graph.demand_cells import dated_history
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.requirements import Needs, Requirement, Terms
from robustsc.network.formulation.sales import scaled
from robustsc.risk import CVaR, MeanCVaR, MeanDeviation, RiskMeasure, Spectral
from robustsc.solvers.cvxpy_bridge.expressions import Formula

_TIE_BREAK = 1e-5


@dataclass(frozen=True)
class Utility:
    """`on_mean` × profit + Σ_k `on_threshold`_k t_k − `on_shortfall`_k (t_k − profit)⁺.

    Its expectation at the best thresholds t is the measure (Rockafellar and Uryasev, 2000).

    Attributes
    ----------
    is_about_mean
        Whether the one threshold is the mean, as in a mean absolute deviation.
    thresholds
        Where they are given, in the user's money and after fixed costs.
    """

    on_mean: float
    on_threshold: Array
    on_shortfall: Array
    is_about_mean: bool = False
    thresholds: Array | None = None

    @classmethod
    def of(cls, risk: Any) -> Self | None:
        """None for a measure of another form. A subclass may have a formula of its own."""
        if type(risk) is MeanDeviation and risk.is_monotone:
            weight = np.array([2.0 * risk.weight])
            return cls(1 - weight[0], weight, weight, is_about_mean=True)
        if type(risk) not in (CVaR, MeanCVaR, Spectral):
            return None
        confidence, weight = np.array(risk.mixture).T
        is_tail = (confidence > 0) & (weight > 0)
        return cls(weight[~is_tail].sum(), weight[is_tail], (weight / (1 - confidence))[is_tail])


@dataclass(frozen=True)
class ShortfallCuts:
    """Each says that a shortfall is at least that over one event in demand, a `Tail`.

    A cut is for one `scenario` and one `threshold`.
    """

    scenario: Array
    threshold: Array
    chance: Array
    on_income: Array
    on_delivery: Array
    on_demand: Array

    @classmethod
    def none(cls, points: int) -> Self:
        whole, by_point = np.zeros(0, dtype=int), np.zeros((0, points))
        return cls(whole, whole, np.zeros(0), by_point, by_point, by_point)

    @classmethod
    def stack(cls, parts: Sequence["ShortfallCuts"]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, which: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))


@dataclass(frozen=True, eq=False)
class Shortfalls(Requirement):
    """Each scenario is weighed by its expected `utility`, which `cuts` can only overstate."""

    utility: Utility
    cuts: ShortfallCuts
    ambiguity: Ambiguity

    @property
    def needs(self) -> Needs:
        is_joined = self.utility.is_about_mean and self.utility.thresholds is None
        return Needs.only(extensive_form=is_joined)

    def terms(self, decisions: Decisions) -> Terms:
        structure, utility = decisions.structure, self.utility
        free = cp.Variable(len(utility.on_threshold), name="threshold")
        thresholds: Any = free
        if utility.thresholds is not None:
            thresholds = utility.thresholds / structure.money_unit + decisions.spending

        def on_operations(operations: Operations) -> list[cp.Constraint]:
            short = cp.Variable((operations.profit.size, free.size), nonneg=True, name="shortfall")
            rows = [short[:, k] >= thresholds[k] - operations.profit for k in range(free.size)]
            rows += self._cut(operations, short, thresholds)
            if self.needs.extensive_form:
                chances = structure.scenarios.probability
                mean, own = self.ambiguity.least_expectation(operations.profit, chances)
                rows += [free <= mean, *own]
            operations.weighed = utility.on_threshold @ thresholds - short @ utility.on_shortfall
            if utility.on_mean:
                operations.weighed += utility.on_mean * operations.profit
            return rows

        return Terms(
            on_operations=on_operations,
            variables=[free] * (thresholds is free),
        )

    def _cut(self, operations: Operations, short: cp.Variable, thresholds: Any) -> list[Any]:
        structure, cuts = operations.structure, self.cuts
        if len(operations.conditions.stated) < len(structure.scenarios):
            # A model of some scenarios only serves for a first guess.
            return []
        if not len(cuts.chance):
            return []
        (count, points), row = operations.delivered.shape, cuts.scenario
        columns = (row[:, None] * points + np.arange(points)).ravel()
        places = np.repeat(np.arange(len(row)), points), columns

        def by_point(factors: Array, amounts: cp.Expression) -> cp.Expression:
            matrix = sp.csr_array((factors.ravel(), places), (len(row), count * points))
            return matrix @ cp.vec(amounts, order="C")

        money = structure.money_unit
        income = by_point(cuts.on_income, operations.sales.by_point())
        income += by_point(cuts.on_delivery * operations.unit / money, operations.delivered)
        income += cuts.on_demand / money @ operations.sales.demanded
        needed = cp.multiply(cuts.chance, thresholds[cuts.threshold] + operations.cost[row])
        # The cut of a rare event is scaled up, or its entries would be lost in rounding.
        return [cp.multiply(cuts.chance**-0.5, short[row, cuts.threshold] + income - needed) >= 0]


@dataclass(frozen=True, eq=False)
class WorstDemand(Requirement):
    """Each scenario is weighed by its least profit. Income is concave in each point's demand."""

    needs = Needs.only()

    def terms(self, decisions: Decisions) -> Terms:
        structure = decisions.structure

        def on_operations(operations: Operations) -> list[cp.Constraint]:
            pattern = structure.scenarios.pattern[operations.conditions.stated]
            least = 0
            for demand, block in extremes_of(structure, pattern):
                income = _incomes(operations, demand) @ block
                cases = np.arange(income.shape[0]).reshape(demand.shape[:2]).T
                least += cp.sum(cp.minimum(*(income[each] for each in cases)), axis=1)
            operations.weighed = least - operations.cost
            return []

        return Terms(on_operations=on_operations, kind_of_scenario=structure.scenarios.pattern)


def extremes_of(structure: Structure, pattern: Array) -> list[tuple[Array, sp.csr_array]]:
    """Pairs of demands, as rows by cases by points, and points by the blocks that share a case.

    The least income is the sum over all the blocks of that in their worst case.
    """
    markets, history = structure.markets, dated_history(structure)
    is_dated = (markets.is_sampled & ~np.isnan(history[0])).all(axis=0)
    ends = np.stack([markets.demand[pattern].quantile(end) for end in (0.0, 1.0)], axis=1)
    if (is_endless := np.isinf(ends).any(axis=(0, 1))).any():
        raise ValueError(
            f"the demand of {structure.point_names[is_endless.argmax()]!r} has no limit, so it has "
            "no worst case. Give it a low and a high, or use CVaR, or take each scenario at its "
            'expectation over demand with risk_over="disruptions" (--risk-over disruptions)'
        )
    alone = sp.eye_array(len(markets), format="csr")[:, np.flatnonzero(~is_dated)]
    dates = np.tile(np.nan_to_num(history), (len(pattern), 1, 1))
    together = incidence(np.where(is_dated, markets.period, -1), len(structure.periods))
    return [pair for pair in ((ends, alone), (dates, together)) if pair[1].nnz]


@dataclass(frozen=True, eq=False)
class ListedDemand(Requirement):
    """Each scenario is weighed at each of its demands, which are scenarios by cases by points."""

    demand: Array

    needs = Needs.only(extensive_form=True)

    def terms(self, decisions: Decisions) -> Terms:
        def on_operations(operations: Operations) -> list[cp.Constraint]:
            count, cases, _ = self.demand.shape
            income = cp.sum(_incomes(operations, self.demand), axis=1)
            operations.weighed = income - operations.cost[np.repeat(np.arange(count), cases)]
            return []

        return Terms(on_operations=on_operations)


def _incomes(operations: Operations, demand: Array) -> cp.Expression:
    """For each row and case of `demand`, and each point: `Markets.income` in the model's units."""
    structure, (count, cases, points) = operations.structure, demand.shape
    row, markets = np.repeat(np.arange(count), cases), structure.markets
    pattern = structure.scenarios.pattern[operations.conditions.stated][row]
    price, shortage_cost, salvage = (
        each[pattern] * operations.unit / structure.money_unit
        for each in (markets.price, markets.shortage_cost, markets.salvage)
    )
    demand, counts = demand.reshape(-1, points) / operations.unit, operations.sales.demanded
    quantity = operations.delivered[row]
    ample = cp.multiply(salvage, quantity) + scaled((price - salvage) * demand, counts)
    short = cp.multiply(price + shortage_cost, quantity) - scaled(shortage_cost * demand, counts)
    return cp.minimum(ample, short)


@dataclass(frozen=True, eq=False)
class OverCases(RiskMeasure):
    """A measure of `cases` equally likely profits in each scenario, which are listed together."""

    measure: RiskMeasure
    cases: int

    is_monotone = True
    decomposes = False

    def in_units(self, unit: float) -> Self:
        return replace(self, measure=self.measure.in_units(unit))

    def counterpart(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        """A little of the mean settles the flows that the measure is indifferent to."""
        chances, within = self._spread(nominal, ambiguity)
        value, rows = self.measure.counterpart(profits, chances, within)
        return (1 - _TIE_BREAK) * value + _TIE_BREAK * chances @ profits, rows

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        spread = self._spread(nominal, ambiguity)
        value, worst = self.measure.assess(self.measure.counted(profits, *spread), *spread)
        return value, worst.reshape(-1, self.cases).sum(axis=1)

    def _spread(self, nominal: Array, ambiguity: Ambiguity) -> tuple[Array, Ambiguity]:
        within = ambiguity if ambiguity.is_point else _EvenWithin(ambiguity, self.cases)
        return np.repeat(nominal / self.cases, self.cases), within


@dataclass(frozen=True, repr=False, eq=False)
class _EvenWithin(Ambiguity):
    """A set for the scenarios' probabilities, each of which is shared evenly among its cases."""

    scenarios: Ambiguity
    cases: int

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        whole = cp.Variable(len(nominal) // self.cases, nonneg=True)
        shares = whole[np.arange(len(nominal)) // self.cases] / self.cases
        own = self.scenarios.constraints(whole, nominal.reshape(-1, self.cases).sum(axis=1))
        return [p == shares, *own]
