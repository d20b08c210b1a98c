"""Risk measures of realised profit, as requirements that change how a scenario is valued.

Each requirement replaces `Operations.weighed`, which is otherwise the expected profit over demand.
CVaR and its relatives need each scenario's expected shortfall below a threshold, which is bounded
from below by cuts. A worst case needs the extreme values of demand, and any other measure a list of
demands.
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
from robustsc.network.formulation.requirement_base import Needs, Requirement, Terms
from robustsc.network.formulation.sales import scaled
from robustsc.risk import CVaR, MeanCVaR, MeanDeviation, RiskMeasure, Spectral
from robustsc.solvers.cvxpy_bridge.expressions import Formula

# The weight with which `OverCases` mixes mean profit into a risk measure over sampled demands. It
# decides among flows that the measure values equally, and a larger weight would distort the measure
# more.
_TIE_BREAK = 1e-5


@dataclass(frozen=True)
class Utility:
    """A risk measure written as the expectation of a piecewise linear utility of profit.

    `on_mean` × profit + Σ_k (`on_threshold`_k t_k − `on_shortfall`_k (t_k − profit)⁺)

    The expectation of this utility at the best thresholds t is the measure (Rockafellar and
    Uryasev, 2000).

    Attributes
    ----------
    is_about_mean
        Whether the one threshold is the mean, as in a mean absolute deviation.
    thresholds
        Fixed values of t, in the user's money and after fixed costs, or None if t is optimised.
    """

    on_mean: float
    on_threshold: Array
    on_shortfall: Array
    is_about_mean: bool = False
    thresholds: Array | None = None

    @classmethod
    def of(cls, risk: Any) -> Self | None:
        """The utility of `risk`, or None if the measure does not have this form.

        Types are compared exactly, because a subclass may have a different formula.
        """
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
    """Cuts that bound the expected shortfall of profit below a threshold, from below.

    For a threshold t and any set A of demand outcomes, E[(t − profit)⁺] ≥ E[t − profit; A]. Each
    cut is for one `scenario`, one `threshold` (by index) and one such set, whose probability is
    `chance`. The cut bounds E[income; A] from above by the sum over demand points of `on_income` ×
    expected income + `on_delivery` × delivery + `on_demand` × whether the demand counts. These
    coefficients come from `Tail`, in `robustsc.network.result.convolution`.
    """

    scenario: Array
    threshold: Array
    chance: Array
    on_income: Array
    on_delivery: Array
    on_demand: Array

    @classmethod
    def none(cls, points: int) -> Self:
        no_indices, by_point = np.zeros(0, dtype=int), np.zeros((0, points))
        return cls(no_indices, no_indices, np.zeros(0), by_point, by_point, by_point)

    @classmethod
    def stack(cls, parts: Sequence["ShortfallCuts"]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, which: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))


@dataclass(frozen=True, eq=False)
class Shortfalls(Requirement):
    """A requirement that values each scenario by its expected `utility`.

    `cuts` bound the expected shortfalls of profit under the utility's thresholds from below, so the
    model can only overstate the utility.
    """

    utility: Utility
    cuts: ShortfallCuts
    ambiguity: Ambiguity

    @property
    def needs(self) -> Needs:
        couples_scenarios = self.utility.is_about_mean and self.utility.thresholds is None
        return Needs.only(extensive_form=couples_scenarios)

    def terms(self, decisions: Decisions) -> Terms:
        structure, utility = decisions.structure, self.utility
        free = cp.Variable(len(utility.on_threshold), name="threshold")
        thresholds: Any = free
        if utility.thresholds is not None:
            thresholds = utility.thresholds / structure.money_unit + decisions.spending

        def on_operations(operations: Operations) -> list[cp.Constraint]:
            short = cp.Variable((operations.profit.size, free.size), nonneg=True, name="shortfall")
            rows = [short[:, k] >= thresholds[k] - operations.profit for k in range(free.size)]
            rows += self._cut_constraints(operations, short, thresholds)
            if self.needs.extensive_form:
                chances = structure.scenarios.probability
                mean, dual_rows = self.ambiguity.least_expectation(operations.profit, chances)
                rows += [free <= mean, *dual_rows]
            operations.weighed = utility.on_threshold @ thresholds - short @ utility.on_shortfall
            if utility.on_mean:
                operations.weighed += utility.on_mean * operations.profit
            return rows

        return Terms(
            on_operations=on_operations,
            variables=[free] * (thresholds is free),
        )

    def _cut_constraints(
        self, operations: Operations, short: cp.Variable, thresholds: Any
    ) -> list[Any]:
        """The constraints of `cuts` on the shortfalls `short` (scenarios by thresholds)."""
        structure, cuts = operations.structure, self.cuts
        if len(operations.conditions.stated) < len(structure.scenarios):
            # The cuts are indexed by all the scenarios. A model with only some of them serves just
            # for a first guess, and does without.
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
        # A cut's coefficients shrink with the probability `chance` of its set of demands. Dividing
        # by the square root of that keeps those of a rare set from being lost in rounding.
        return [cp.multiply(cuts.chance**-0.5, short[row, cuts.threshold] + income - needed) >= 0]


@dataclass(frozen=True, eq=False)
class WorstDemand(Requirement):
    """A requirement that values each scenario by its least profit over all demands.

    Income is concave in each point's demand, so the least is at an extreme value of demand.
    """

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
    """The cases among which the worst demand lies, as up to two pairs (demand, blocks).

    `pattern` has each scenario's version of the demand table. `demand` is scenarios by cases by
    demand points. `blocks` is points by blocks, where the points of a block take the same case. In
    one pair each independent point is a block, and the cases are its lowest and highest demand. In
    the other, the points of a period whose samples have dates form a block, and the cases are the
    dates.

    The least income is the sum, over all blocks, of the income in the block's worst case.
    """
    markets, history = structure.markets, dated_history(structure)
    is_dated = (markets.is_sampled & ~np.isnan(history[0])).all(axis=0)
    ends = np.stack([markets.demand[pattern].quantile(end) for end in (0.0, 1.0)], axis=1)
    if (no_limit := np.isinf(ends).any(axis=(0, 1))).any():
        raise ValueError(
            f"the demand of {structure.point_names[no_limit.argmax()]!r} has no limit, so it has "
            "no worst case. Give it a low and a high, or use CVaR, or take each scenario at its "
            'expectation over demand with risk_over="disruptions" (--risk-over disruptions)'
        )
    alone = sp.eye_array(len(markets), format="csr")[:, np.flatnonzero(~is_dated)]
    dates = np.tile(np.nan_to_num(history), (len(pattern), 1, 1))
    together = incidence(np.where(is_dated, markets.period, -1), len(structure.periods))
    return [pair for pair in ((ends, alone), (dates, together)) if pair[1].nnz]


@dataclass(frozen=True, eq=False)
class ListedDemand(Requirement):
    """A requirement that values each scenario at each of a list of demands.

    `demand` is scenarios by cases by points.
    """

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
    """The income at given demands, in the model's units, as an expression of the deliveries.

    Income is revenue plus salvage value, less the shortage cost. `demand` is scenarios by cases of
    demand by demand points. The result has a row for each scenario and case, and a column for each
    point.
    """
    structure, (count, cases, points) = operations.structure, demand.shape
    row, markets = np.repeat(np.arange(count), cases), structure.markets
    pattern = structure.scenarios.pattern[operations.conditions.stated][row]
    price, shortage_cost, salvage = (
        each[pattern] * operations.unit / structure.money_unit
        for each in (markets.price, markets.shortage_cost, markets.salvage)
    )
    demand, is_demanded = demand.reshape(-1, points) / operations.unit, operations.sales.demanded
    quantity = operations.delivered[row]
    if_surplus = cp.multiply(salvage, quantity) + scaled((price - salvage) * demand, is_demanded)
    if_shortage = cp.multiply(price + shortage_cost, quantity) - scaled(
        shortage_cost * demand, is_demanded
    )
    return cp.minimum(if_surplus, if_shortage)


@dataclass(frozen=True, eq=False)
class OverCases(RiskMeasure):
    """`measure` applied to `cases` equally likely profits in each scenario.

    The profits of one scenario are consecutive in the vector of profits.
    """

    measure: RiskMeasure
    cases: int

    is_monotone = True
    decomposes = False

    def in_units(self, unit: float) -> Self:
        return replace(self, measure=self.measure.in_units(unit))

    def counterpart(self, profits: cp.Expression, nominal: Array, ambiguity: Ambiguity) -> Formula:
        """The measure's counterpart, mixed with a little of the mean to break ties among flows."""
        chances, within = self._spread(nominal, ambiguity)
        value, rows = self.measure.counterpart(profits, chances, within)
        return (1 - _TIE_BREAK) * value + _TIE_BREAK * chances @ profits, rows

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        spread = self._spread(nominal, ambiguity)
        value, worst = self.measure.assess(self.measure.counted(profits, *spread), *spread)
        return value, worst.reshape(-1, self.cases).sum(axis=1)

    def _spread(self, nominal: Array, ambiguity: Ambiguity) -> tuple[Array, Ambiguity]:
        """The nominal probabilities and the ambiguity set, over cases instead of scenarios."""
        within = ambiguity if ambiguity.is_point else _EvenWithin(ambiguity, self.cases)
        return np.repeat(nominal / self.cases, self.cases), within


@dataclass(frozen=True, repr=False, eq=False)
class _EvenWithin(Ambiguity):
    """The ambiguity set `scenarios`, extended to the `cases` of demand within each scenario.

    The scenarios' probabilities vary within the set, and each is shared evenly among its cases.
    """

    scenarios: Ambiguity
    cases: int

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        by_scenario = cp.Variable(len(nominal) // self.cases, nonneg=True)
        shares = by_scenario[np.arange(len(nominal)) // self.cases] / self.cases
        set_constraints = self.scenarios.constraints(
            by_scenario, nominal.reshape(-1, self.cases).sum(axis=1)
        )
        return [p == shares, *set_constraints]
