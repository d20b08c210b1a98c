"""Out-of-sample estimates of the value and optimality gap of a design chosen on a sample."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from robustsc._checks import Array, number
from robustsc.ambiguity import ChiSquared, KullbackLeibler
from robustsc.ambiguity.probabilities import KNOWN
from robustsc.decomposition.benders.warm_start import warm_starting
from robustsc.network.data.arrays.outages import FailureModel, Sample
from robustsc.network.data.arrays.scenarios import Scenarios
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods import interface, selection
from robustsc.network.methods.policy import Policy
from robustsc.network.result.accounts import Accounts, Outcomes
from robustsc.network.result.design import Design
from robustsc.network.result.given_design import following
from robustsc.network.result.realised_risk import draws_demand, measured
from robustsc.network.result.solution import Solution
from robustsc.results import labelled
from robustsc.risk import Expectation, RiskMeasure, WorstCase
from robustsc.solvers.core.certificate import relative_gap

# The number of independent fresh samples behind each estimate.
REPLICATIONS = 10
# The confidence level of the reported intervals.
CONFIDENCE = 0.95
# The share of the remaining time that the search for a design may use. The rest is left for the
# fresh samples.
_SHARE_OF_TIME = 0.7
# The most times that a design is chosen, if each proves infeasible in some fresh scenarios.
_MOST_TRIES = 4
# The labels of the rows of `Design.sampling`.
VALUE, MEAN, GAP = "value on fresh samples", "mean on fresh samples", "gap to the true optimum"


class _UnforeseenError(Exception):
    """The design has no plan in some fresh `scenarios`."""

    def __init__(self, scenarios: Scenarios) -> None:
        self.scenarios = scenarios


def draw(
    failures: FailureModel | None, samples: int | None, rng: np.random.Generator
) -> Sample | None:
    """A sample of failure scenarios, or None if none is asked for and all can be listed."""
    if samples is None and (failures is None or failures.can_be_listed):
        return None
    if failures is None or not len(failures.chance):
        raise ValueError(
            "samples are drawn from failure_probability, which this network does not use"
        )
    size = failures.usual_size if samples is None else int(number("samples", samples, 1, 10**6))
    return failures.sample(size, rng)


def refuse_what_draws_miss(problem: DesignProblem) -> None:
    """Raise `ValueError` if the measure or a requirement depends on scenarios a sample may miss."""
    if isinstance(problem.risk, WorstCase):
        raise ValueError(
            "failure_probability gives too many scenarios to list, and draws would miss the worst. "
            "Use optimize_worst_case (--any-failures), or CVaR, or give a table of scenarios"
        )
    within = problem.ambiguity
    if not (within.is_point or isinstance(within, ChiSquared | KullbackLeibler)):
        raise ValueError(
            f"{within} can move probability to any scenario, and failure_probability gives too "
            "many to list. Use ChiSquared or KullbackLeibler, or give a table of scenarios"
        )
    for each in problem.require if problem.network.carries_over else ():
        if each.needs.listed_scenarios:
            raise ValueError(
                f"{each} refers to listed scenarios, and failure_probability gives too many to "
                "list over these periods; give a table of scenarios"
            )


@warm_starting()
def solve_on_draws(
    asked: DesignProblem,
    planned: Outcomes | None,
    size: int | None,
    rng: np.random.Generator,
    options: interface.SolveOptions,
) -> tuple[DesignProblem, Solution, pd.DataFrame | None]:
    """Choose a design on the sample, and estimate its value on fresh ones.

    Returns the problem with its derived inputs filled in, its solution, and a table of the
    estimated value and optimality gap with their confidence intervals. The table is None if there
    is no plan or the time ran out.

    Fresh scenarios in which the design has no plan are added to its sample with probability zero,
    and the design is chosen again.
    """
    settings, network = options.settings, asked.network
    for _ in range(_MOST_TRIES):
        search_settings = settings.within(_SHARE_OF_TIME * settings.seconds_left)
        asked = following(replace(asked, network=network), planned)
        problem, solution = selection.attempt(asked, replace(options, settings=search_settings))
        if solution.accounts is None:
            return problem, solution, None
        finishing = replace(options, settings=settings.with_overtime())
        try:
            # The generator is copied, so that every try, and every design with this seed, is valued
            # on the same fresh draws.
            estimation = _Estimation(asked, solution.accounts, size, deepcopy(rng), finishing)
            return problem, solution, estimation.table()
        except TimeoutError:
            return problem, solution, None
        except _UnforeseenError as error:
            both = Scenarios.stack([network.scenarios, error.scenarios])
            weight = np.append(network.scenarios.probability, np.zeros(len(error.scenarios)))
            network = replace(network, scenarios=replace(both, probability=weight).merged_alike())
    raise ValueError(
        "each design that was tried has no plan in some of the scenarios that failure_probability "
        "gives, and they are too many to list. Give required demand a shortage_cost, or give a "
        "table of the scenarios in which it must be met"
    )


@dataclass(frozen=True)
class _Estimation:
    """The valuation of one design on fresh samples.

    Attributes
    ----------
    asked
        The problem as the user gave it.
    accounts
        The design and its plan for the sample on which it was chosen.
    size
        The size of the sample of failures, or None if only demand was drawn.
    """

    asked: DesignProblem
    accounts: Accounts
    size: int | None
    rng: np.random.Generator
    options: interface.SolveOptions

    def table(self) -> pd.DataFrame:
        """The design's value on fresh samples, and how far that is from the true optimum.

        The gap is estimated by Mak, Morton and Wood's multiple replications: each fresh sample is
        solved anew, and its bound is compared with the design's value on the same sample. A
        sample's optimum is biased upwards, so the interval is conservative.
        """
        asked, failures = self.asked, self.asked.network.failures
        worst_profit = np.inf
        if self.size and failures is not None:
            worst_profit = self._outcomes(failures.all_at_once()).profit.min()
        fresh = *self._fresh(self.size and max(self.size // 2, 2)), worst_profit
        rows = {VALUE: self._estimate(replace(asked, terms=3 * asked.terms), *fresh)}
        if not (asked.risk.is_linear and asked.ambiguity.is_point):
            risk_neutral = DesignProblem(asked.network, Expectation())
            rows[MEAN] = self._estimate(risk_neutral, *fresh)
        if not asked.given:
            rows[GAP] = self._gap(_undrawn_loss(asked.risk, *fresh))
        columns = zip(
            ("estimate", "low", "high", "basis"), zip(*rows.values(), strict=True), strict=True
        )
        return labelled({"measure": list(rows), **{k: list(v) for k, v in columns}}, "measure")

    def _fresh(self, size: int | None) -> tuple[Sample, Outcomes]:
        """A fresh sample for all the replications, and the design's outcomes in its scenarios.

        The scenarios of all the replications are solved together. If only demand is drawn, every
        replication has the design's own scenarios.
        """
        failures = self.asked.network.failures
        if size is None or failures is None:
            planned = Outcomes.of(self.accounts, self.asked.network)
            scenarios = planned.network.scenarios
            return Sample(
                scenarios, np.tile(scenarios.probability, (REPLICATIONS, 1)), 0, 0
            ), planned
        sample = failures.sample(size, self.rng, REPLICATIONS)
        return sample, self._outcomes(sample.scenarios)

    def _outcomes(self, scenarios: Scenarios) -> Outcomes:
        """The design's outcomes in these scenarios.

        Raises `_UnforeseenError` if it has no plan in some of them.
        """
        asked = self.asked
        planned, fixed = (
            Outcomes.of(self.accounts, asked.network),
            replace(asked.as_planned(), given=self.accounts.choice),
        )
        if asked.network.carries_over and not asked.network.foresight:
            listed = self._over_scenarios(fixed, planned.network.scenarios)
            outcomes = Policy.of(listed, planned, settings=self.options.settings).outcomes(
                scenarios
            )
            if (is_broken := outcomes.is_broken).any():
                raise _UnforeseenError(scenarios[np.flatnonzero(is_broken)])
            return outcomes
        fixed = self._over_scenarios(fixed, scenarios)
        if fixed.is_realised or asked.network.scenarios.past is not None:
            fixed = replace(fixed, network=planned.followed_in(fixed.network))
        solution = selection.solve(fixed, self.options)
        if solution.certificate.status == "infeasible":
            raise _UnforeseenError(scenarios)
        if solution.accounts is None:
            raise TimeoutError
        return Outcomes.of(solution.accounts, asked.network)

    def _over_scenarios(self, problem: DesignProblem, scenarios: Scenarios) -> DesignProblem:
        """The problem over these scenarios, with a new seed for its draws of demand."""
        network, seed = replace(problem.network, scenarios=scenarios), int(self.rng.integers(2**62))
        return selection.with_derived_inputs(
            replace(problem, network=network, seed=seed), self.options
        )

    @staticmethod
    def _without_comparisons(problem: DesignProblem) -> DesignProblem:
        """The problem without the requirements that compare scenarios."""
        return replace(problem, require=tuple(r for r in problem.require if r.alone() is r))

    def _value(self, problem: DesignProblem, outcomes: Outcomes) -> float:
        penalty = sum(each.penalty(self.accounts) for each in problem.require)
        return measured(problem, outcomes)[0] - penalty

    def _replications(
        self, problem: DesignProblem, sample: Sample, outcomes: Outcomes
    ) -> list[tuple[DesignProblem, float]]:
        """For each replication, its problem and the design's value in it."""
        replications = []
        for rows, scenarios in map(sample.repeat, range(REPLICATIONS)):
            replication = self._over_scenarios(problem, scenarios)
            replications.append(
                (replication, self._value(replication, outcomes.taken(rows, scenarios)))
            )
        return replications

    def _estimate(
        self, problem: DesignProblem, sample: Sample, outcomes: Outcomes, worst_profit: float
    ) -> tuple[float, float, float, str]:
        """The design's estimated value, the two ends of its interval, and a note on their basis.

        A risk measure is biased upwards on a small sample. So the replications are pooled for the
        estimate, unless demand is drawn. `worst_profit` is the profit when everything fails.
        """
        problem = self._without_comparisons(problem)
        values = np.array([value for _, value in self._replications(problem, sample, outcomes)])
        value, margin = mean_and_margin(values, (1 + CONFIDENCE) / 2)
        if not draws_demand(problem):
            value = self._value(
                problem, outcomes.taken(np.arange(len(outcomes.cost)), sample.scenarios)
            )
        worse = value - margin - _undrawn_loss(problem.risk, sample, outcomes, worst_profit)
        low, value, high = sorted(problem.network.sign * np.array([worse, value, value + margin]))
        return value, low, high, _basis(len(values), sample)

    def _gap(self, undrawn: float) -> tuple[float, float, float, str]:
        """The estimated optimality gap, the two ends of its interval, and a note on their basis.

        Each replication is solved to optimality, so its sample is smaller than the design's.
        `undrawn` is the possible loss from scenarios that no draw showed, and is added to the
        interval's upper end.
        """
        size = self.size and max(
            self.size
            // (
                2
                if selection.has_closed_form(self._without_comparisons(self.asked), self.options)
                else 10
            ),
            2,
        )
        gaps, smaller = list[float](), replace(self.asked, terms=self.asked.terms // 4)
        with suppress(TimeoutError):
            sample, outcomes = self._fresh(size)
            for problem, value in self._replications(smaller, sample, outcomes):
                if not self.options.settings.seconds_left:
                    break
                if (bound := selection.solve(problem, self.options).certificate.bound) is not None:
                    gaps.append(max(bound * problem.structure.money_unit - value, 0))
        if len(gaps) < 2:
            return np.nan, np.nan, np.nan, "unknown: the time limit left no room for two samples"
        gap, margin = mean_and_margin(np.array(gaps), CONFIDENCE)
        return gap, 0.0, gap + margin + undrawn, _basis(len(gaps), sample)


def estimated(design: Design, table: pd.DataFrame | None, unit: float) -> Design:
    """The design with the status `estimated`, and the figures of `table` in its certificate.

    The bound is the better end of the value's interval, moved further by the upper end of the
    gap's. Without a `table`, the objective remains the value on the sample that chose the plan.
    """
    certificate = replace(design.certificate, status="estimated", bound=None, gap=None)
    if table is None:
        why = "unknown: the time was up before any fresh sample was solved"
        unknown = dict.fromkeys(["estimate", "low", "high"], np.full(2, np.nan))
        table = labelled({"measure": [VALUE, GAP], **unknown, "basis": [why, why]}, "measure")
        return replace(design, certificate=certificate, sampling=table)
    value, low, high = (float(table[name][VALUE]) for name in ("estimate", "low", "high"))
    certificate = replace(certificate, objective=value, interval=(low, high))
    if not np.isnan(greatest_gap := float(table.high.get(GAP, 0))):
        bound = high + greatest_gap if design.sense == "profit" else low - greatest_gap
        certificate = replace(certificate, bound=bound, gap=relative_gap(value, bound, unit))
    return replace(design, certificate=certificate, sampling=table)


def fresh_mean(design: Design) -> pd.Series | None:
    """The row of `sampling` that has the mean, if the design was valued on fresh draws."""
    if design.certificate.interval is None:
        return None
    return design.sampling.T[MEAN if MEAN in design.sampling.index else VALUE]


def mean_and_margin(values: Array, level: float) -> tuple[float, float]:
    """The mean, and Student's quantile at `level` times its standard error."""
    if not np.isfinite(values).all():
        return float(values.mean()), 0.0
    return float(values.mean()), float(stats.t.ppf(level, len(values) - 1) * stats.sem(values))


def _undrawn_loss(
    risk: RiskMeasure, sample: Sample, outcomes: Outcomes, worst_profit: float
) -> float:
    """How much the measure could fall through a disaster that no draw showed.

    The spread of the draws says nothing about such a scenario. By the rule of three, an event that
    none of n draws showed has a probability under 3 / n, with 95% confidence. That probability is
    put on `worst_profit`, and the measure is compared with putting it on the worst drawn profit.
    """
    profits, is_drawn = outcomes.profit, np.ptp(sample.weights, axis=0) > 1e-9 * sample.weights[0]
    if not is_drawn.any() or worst_profit >= (worst_drawn := profits[is_drawn].min()):
        return 0.0
    chance = min(3 / (REPLICATIONS * sample.draws), 1) * sample.unlisted
    chances = np.append((1 - chance) * sample.scenarios.probability, chance)
    seen, feared = (
        risk.assess(np.append(profits, each), chances, KNOWN)[0]
        for each in (worst_drawn, worst_profit)
    )
    return max(seen - feared, 0.0)


def _basis(count: int, sample: Sample) -> str:
    if not sample.draws:
        return f"{count} samples of demand, in every scenario"
    return f"{count} samples of {sample.draws:,} draws, beside the likeliest scenarios"
