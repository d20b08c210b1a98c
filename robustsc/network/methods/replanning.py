"""A design's best plan after some outages, and bounds on what further outages take from it."""

import math
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import pairs, typical
from robustsc._checks import Array
from robustsc.decomposition.ccg.master import with_certain_bounds
from robustsc.decomposition.two_stage import FirstStage, Recourse
from robustsc.demand import Chords, Tangents
from robustsc.network.data.graph.arcs import HOLD
from robustsc.network.data.graph.general_form import Choice, Form
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.resources import form_of
from robustsc.network.formulation.decisions import Decisions, HardLimits
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods.worst_case import (
    UncertainConditions,
    WorstCaseDesign,
    can_fail,
    exposed_to,
    with_demand,
)
from robustsc.network.result.accounts import Outcomes
from robustsc.solvers.backends import OutOfRangeError
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import scaled
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.leaves import assign
from robustsc.solvers.dispatch import choose_solvers

# A tie-breaking cost on the activities that further outages would stop, as a share of the
# objective's typical coefficient. It steers the warm-started solve of `Replanning.good` away from
# them, so that its plan survives more outages.
_TIE_BREAK = 1e-4
# Values up to this size, in the model's units, are a solver's rounding and are set to zero.
_NOISE = 1e-12
# `_MOST_STEPS` caps the fixed-point iteration of `_Dependence.losses`. `_MOST_REFINEMENTS` caps the
# rounds of tangents that `Replanning.good` adds.
_MOST_STEPS, _MOST_REFINEMENTS = 10_000, 20
# By how much `Replanning.good` may understate expected unsold goods before it adds a tangent.
_CURVE_TOLERANCE = 1e-7
# Leaving this share of the smallest demand unmet counts as a loss of service, however large the
# other demands are.
_NOTICED = 1e-3


@dataclass(frozen=True)
class Fallback:
    """A checked plan, with bounds on the value of the part of it that survives further outages.

    Attributes
    ----------
    value
        The plan's profit or service, or minus infinity if there is no plan.
    losses
        A number for each outage. After further outages, the surviving part of the plan is worth at
        least `value` less the sum of their losses.
    needs
        For each outage, whether the plan draws on stock that this outage releases.
    """

    value: float
    losses: Array
    needs: Array


class Replanning:
    """The linear program of a fixed design's flows, in which any set of outages can be imposed.

    A plan's value is its profit or, if `is_service`, the share of mean demand that it delivers. The
    design follows `planned` until the period `first`, and no outage starts earlier.

    Attributes
    ----------
    event, start
        The event (a site or failure group) and the starting period of each possible outage. An
        event may be listed with several starts, of which at most one can happen.
    resolution
        The largest difference in value that may be attributed to rounding.
    """

    def __init__(
        self,
        network: Structure,
        choice: Choice,
        is_service: bool,
        planned: Outcomes | None,
        first: int,
    ) -> None:
        network = WorstCaseDesign(1, None).at_its_greatest(network)
        if planned is not None:
            calm = replace(network, scenarios=network.scenarios.calmed())
            calm = planned.followed_in(calm, first)
            network = replace(calm, scenarios=replace(network.scenarios, past=calm.scenarios.past))
        structure, form, lines = (_for_service if is_service else _for_profit)(network, choice)
        decisions, markets = Decisions(structure, form, HardLimits()), structure.markets
        self.event, self.start, hits = _outages(structure, choice, first)
        conditions = UncertainConditions(structure, hits, demand=False)
        operations = Operations(decisions, conditions, lines)
        gain, spent, self._unit = operations.profit[0], decisions.spending, structure.money_unit
        margin = (markets.unit_value[0] - structure.least_cost).clip(min=0)
        self.resolution = math.inf
        if is_service:
            counts = structure.of_markets(choice["open"]) if markets.has_prices else 1
            wanted = markets.demand.mean[0] * counts
            if not (demand := wanted.sum()):
                raise ValueError("the design serves no market with any demand")
            self.resolution = max(_NOTICED * wanted[wanted > 0].min() / demand, 1e-14)
            gain, spent, self._unit = cp.sum(operations.delivered), 0.0, operations.unit / demand
            margin = np.full(len(markets), 1 / demand)
            if (past := structure.scenarios.past) is not None:
                gain -= (past.delivered[0] - wanted).clip(min=0).sum() / operations.unit
        elif structure.scenarios.past is not None:
            margin = margin + _cost_of_stranding(structure)
        variables = list(decisions.variables.values())
        stage = FirstStage(cp.Problem(cp.Maximize(-spent), decisions.constraints), variables)
        problem = cp.Problem(cp.Maximize(gain), operations.constraints)
        assert conditions.failed is not None
        recourse = Recourse.of(problem, [conditions.failed], stage)
        assert recourse is not None
        for variable in variables:
            assign({variable: variable.bounds[1] + np.zeros(variable.size)})
        x, recourse = stage.values(), with_certain_bounds(recourse)
        self.fits = stage.program.admits(x)
        self.can_fail = self.event >= 0

        offset = stage.program.value(x) + recourse.offset_at(x)[-1]
        self._program, self._limit = replace(recourse.program, offset=offset), recourse.limit_at(x)
        self._activities = recourse.columns[operations.levels.id][0]
        worth = np.where(markets.least[0] > 0, np.inf, margin * operations.unit)
        self._dependence = _Dependence(structure, form, worth, hits)
        self._model: Highs | None = None

    def best(self, failed: Array, settings: Settings) -> Fallback | None:
        """The optimal plan after the outages `failed`, by a verified solve. None if unfinished."""
        program = self._at(failed)
        outcome = choose_solvers(program).run(program, settings.quiet(gap=0))
        if outcome.status == "infeasible":
            return Fallback(-math.inf, 0.0 * failed, 0 * failed)
        if outcome.status != "solved" or outcome.x is None:
            return None
        return self._fallback(program, outcome.x, failed)

    def good(self, failed: Array, avoided: Array, settings: Settings) -> Fallback | None:
        """A quick plan after `failed`, which makes little use of what the outages `avoided` stop.

        The plan comes from a warm-started solve, and is checked only for feasibility. None means
        that no plan was found, and not that none exists.
        """
        program = self._at(failed)
        try:
            model, cost = self._model or Highs(program), program.cost.copy()
        except OutOfRangeError:
            return None
        cost[self._activities] += (
            _TIE_BREAK * typical(abs(cost)) * (self._dependence.stops @ avoided)
        )
        model.set_cost(cost)
        model.set_row_bounds(np.arange(len(program.rows)), program.rows.floor, program.rows.limit)
        outcome = model.solve(settings)
        for _ in range(_MOST_REFINEMENTS):
            if outcome.status != "solved" or outcome.x is None:
                break
            cuts = program.separate(outcome.x, _CURVE_TOLERANCE)
            if not len(cuts):
                break
            model.add_rows(cuts)
            outcome = model.solve(settings)
        # A solve that was stopped may still be running on the model, so the model is not reused.
        self._model = None if outcome.status == "stopped" else model
        if outcome.status != "solved" or outcome.x is None:
            return None
        # The rows are checked without an absolute tolerance. With one, the lack of a component that
        # is needed only in tiny amounts could go unnoticed.
        x = program.tidy(np.where(np.abs(outcome.x) > _NOISE, outcome.x, 0))
        return self._fallback(program, x, failed) if program.admits(x, 0, 0) else None

    def _at(self, failed: Array) -> Program:
        rows = replace(self._program.rows, limit=self._limit @ np.append(failed, 1.0))
        return replace(self._program, rows=rows)

    def _fallback(self, program: Program, x: Array, failed: Array) -> Fallback:
        levels, dependence = x[self._activities], self._dependence
        # Outages that have already happened get no loss: any flow that the plan still sends through
        # their sites is within the tolerance of the feasibility check.
        losses = np.where(failed, 0, dependence.losses(levels))
        needs = (levels @ dependence.releases > 0) & (failed > 0)
        return Fallback(-program.value(x) * self._unit, losses, needs)


class _Dependence:
    """How a plan's deliveries depend on each outage.

    `worth` is, for each demand point, the most value that is lost by delivering one unit less.

    When activities stop, a feasible plan remains: everything downstream shrinks in proportion, as
    far as the markets, and whatever is then not needed is not made. A floor on stock may forbid
    both steps, and the loss is then taken to be infinite.
    """

    def __init__(self, structure: Structure, form: Form, worth: Array, hits: sp.csr_array) -> None:
        self._nodes = structure.balances
        self._brings, self._worth = self._nodes.brings, np.append(worth, 0)[self._nodes.point]
        self._can_shrink = not any(each.is_floor and not each.excuses for each in form.resources)
        stops, self.releases = (sp.csr_array((form.activities, hits.shape[1])) for _ in range(2))
        for resources in form.resources:
            if (exposure := resources.exposure) is None:
                continue
            hit = exposed_to(exposure, hits, len(structure.sites))[exposure.group]
            if exposure.rule == "standby":
                self.releases += resources.use @ scaled(hit, 1.0 * (hit.sum(axis=1) == 1), 1.0)
            elif exposure.rule == "struck":
                self.releases += resources.use @ hit
            else:
                stops += resources.use @ hit
        self.stops = sp.csr_array(stops > 0).astype(float)

    def losses(self, levels: Array) -> Array:
        """For each outage, the worth of the deliveries that depend on the activities it stops."""
        runs, nodes = np.flatnonzero(levels), self._nodes
        takes, gives = sp.csr_array(nodes.takes[runs].sign().T), nodes.gives[runs]
        share = levels[runs] / np.append(levels @ self._brings, np.inf)[gives]
        direct_worth = through = levels[runs] * self._worth[runs]
        for _ in range(_MOST_STEPS * self._can_shrink):
            before, through = through, direct_worth + share * np.append(takes @ through, 0)[gives]
            if np.array_equal(before, through):
                return through @ self.stops[runs]
        return np.where(levels @ self.stops > 0, np.inf, 0)


def _outages(structure: Structure, choice: Choice, first: int) -> tuple[Array, Array, sp.csr_array]:
    """The possible outages: the site or failure group of each, its start, and what it hits.

    The last is a 0-1 matrix, with a row for each period and site and a column for each outage. An
    outage that lasts to the end of the horizon is worst if it starts at once, so it gets only the
    start `first`. If no outage can happen, a dummy with the event -1 stands in.
    """
    events, count = structure.events, len(structure.periods)
    is_exposed = (choice["open"] > choice["fortified"]) & (structure.sites.role != "market")
    is_brief = events.any_site(events.length < count - first)
    is_tried = (np.arange(count) == first) | (is_brief[:, None] & (np.arange(count) > first))
    is_tried &= (can_fail(structure) & events.any_site(is_exposed))[:, None]
    event, start = np.nonzero(is_tried) if is_tried.any() else (np.array([-1]), np.array([first]))
    outage, site = pairs(event, events.of_site)
    elapsed = np.arange(count) - start[outage, None]
    hit, period = np.nonzero((elapsed >= 0) & (elapsed < events.length[site, None]))
    places = period * len(events.of_site) + site[hit], outage[hit]
    return (
        event,
        start,
        sp.csr_array((np.ones(len(hit)), places), (count * len(events.of_site), len(event))),
    )


def _cost_of_stranding(structure: Structure) -> float:
    """The most that it costs to keep what was made for a unit that is then not delivered."""
    goods, arcs = structure.goods, structure.arcs
    if np.isfinite(np.append(structure.sites.by_period["storage"], goods.inventory.storage)).any():
        return math.inf
    parts = goods.with_components(np.ones(len(goods))).sum() - len(goods) + 1
    return parts * len(structure.periods) * arcs.cost[arcs.kind == HOLD].max(initial=0)


def _for_profit(network: Structure, choice: Choice) -> tuple[Structure, Form, Tangents | Chords]:
    """The structure, general form and linearisation with which profit is maximised.

    Expected leftover is not replaced by chords, since their error alone could take a plan's value
    below the level that is tested.
    """
    problem = DesignProblem(network, given=choice)
    return problem.structure, problem.form, problem.linearization


def _for_service(network: Structure, choice: Choice) -> tuple[Structure, Form, Tangents | Chords]:
    """The structure, general form and linearisation with which deliveries are maximised.

    Demand is at its mean, and unprofitable deliveries are allowed. Required demand, minimum volumes
    and closing stock are dropped.
    """
    markets = with_demand(network.markets, network.markets.demand.mean)
    markets = replace(markets, least=0 * markets.least, shortage_cost=0 * markets.least)
    structure = replace(network, markets=markets, keeps_floors=False)
    structure = structure.usable(True, False).with_some_arc()
    return structure, form_of(structure, choice), Chords(1.0)
