"""`Network`: a supply chain as tables, and what can be asked of it."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustsc._arrays import filled
from robustsc._checks import distribution, number
from robustsc._files import PathLike
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.distributions import DemandSet
from robustsc.demand import Chords, Tangents
from robustsc.demand.distributions import as_demand
from robustsc.network.data.arrays.outages import Sample
from robustsc.network.data.plan import Plan
from robustsc.network.data.tables import NetworkTables
from robustsc.network.formulation.problem import FIRST_TANGENTS, DesignProblem
from robustsc.network.formulation.requirement_base import Requirement
from robustsc.network.formulation.view import ModelView
from robustsc.network.methods import interface, selection
from robustsc.network.methods.diagnosis import conflicts
from robustsc.network.methods.out_of_sample import (
    draw,
    estimated,
    refuse_what_draws_miss,
    solve_on_draws,
)
from robustsc.network.methods.plain_problem import plain_form
from robustsc.network.methods.policy import with_own_plan
from robustsc.network.methods.worst_case import (
    WorstCaseDesign,
    is_first_start_worst,
    solve_over_starts,
)
from robustsc.network.require import by_scenario
from robustsc.network.result.accounts import Outcomes
from robustsc.network.result.design import Design
from robustsc.network.result.given_design import Given, following, is_bound_by, loaded
from robustsc.network.result.realised_risk import draws_demand
from robustsc.network.result.solution import design_of
from robustsc.risk import RiskMeasure, WorstCase
from robustsc.sets import UncertaintySet
from robustsc.solvers import export
from robustsc.solvers.core.interrupts import heeds_progress
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP


class Network(NetworkTables):
    """Sites, routes and demand, with the disruptions that may hit them.

    `Network.schema` lists every table and column. Each table is a DataFrame, or rows or columns
    from which pandas builds one, and is read back as an attribute.

    Parameters
    ----------
    distributions
        Frozen scipy.stats distributions, by market or by (market, product), for the demand that
        the tables leave without a `mean` or `high`.

    Raises
    ------
    InputError
        With every fault found, each naming its table, row, column and cause.
    """

    def __init__(
        self,
        sites: Any = None,
        routes: Any = None,
        demand: Any = None,
        *,
        distributions: Mapping[Any, Any] | None = None,
        **tables: Any,
    ) -> None:
        self._distributions = {
            key if isinstance(key, tuple) else (str(key), ""): as_demand(value)
            for key, value in (distributions or {}).items()
        }
        super().__init__(sites=sites, routes=routes, demand=demand, **tables)

    def optimize(
        self,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | DemandSet | None = None,
        *,
        require: Iterable[Requirement] = (),
        given: Given | None = None,
        method: str = "auto",
        gap: float = DEFAULT_GAP,
        time_limit: float | None = None,
        solver: str | None = None,
        linearization: Tangents | Chords = FIRST_TANGENTS,
        samples: int | None = None,
        seed: int = 0,
        jobs: int = 1,
        scheduler: Any = None,
        progress: bool | None = None,
        demand: DemandSet | None = None,
        foresight: bool = False,
        risk_over: str = "all",
    ) -> Design:
        """Find the best design, and the best flows for it in every scenario.

        Parameters
        ----------
        risk, ambiguity
            How profits are weighed; by default, by their expectation.
        require
            Side conditions from `robustsc.require`.
        given
            Decisions that are already made; see `evaluate`.
        method
            `extensive`, `benders`, or `auto` for the faster one that applies.
        gap, time_limit, solver, progress
            As for `robustsc.solve`.
        linearization
            How expected leftover is approximated. The certificate includes its error.
        samples, seed
            The size of a sample from `failure_probability`. By default up to 1,024 scenarios are
            listed in full. A sample lists every single failure and the likeliest combinations, and
            draws the rest. The status is then `estimated`, and `Design.sampling` has the figures.
        jobs, scheduler
            For Benders: threads, with -1 for every core; or a Dask scheduler's address or client.
        demand
            An `ambiguity.WassersteinBall` or `ambiguity.Moments` for the demand in the table
            `samples`, which fills in its data. Each scenario's profit is then its least
            expectation over that set. It may also be given as `ambiguity`.
        foresight
            Whether all that will happen in a scenario is known from the first period. By default,
            scenarios that have looked the same up to a period take the same decisions in it.
        risk_over
            `all`: the measure is of the profit that is realised, over disruptions and demand
            together. `disruptions`: it takes each scenario at its expectation over demand.
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
        rng = np.random.default_rng(int(number("seed", seed, least=0)))
        sample = draw(self._structure.failures, samples, rng)
        stated = risk, ambiguity, require, given, demand, risk_over
        asked, planned = self._problem(settings, sample, foresight, *stated)
        # A risk measure over realised demand is stated by cuts, which are valid only if income is
        # never understated. Chords do understate it, so tangents are then used instead.
        keeps_linearization = not (asked.is_realised and isinstance(linearization, Chords))
        asked = replace(
            asked, linearization=linearization if keeps_linearization else FIRST_TANGENTS, seed=seed
        )
        asked.risk.warn_if_not_monotone()
        extra_settings: dict[str, Any] = {"foresight": True} if foresight else {}
        with settings.monitored(progress) as settings:
            options = interface.SolveOptions(settings, method, solver, jobs, scheduler)
            size = sample.size if sample and sample.draws else None
            if size is None and not draws_demand(asked):
                problem, solution = selection.attempt(following(asked, planned), options)
                return _explained(
                    design_of(self, problem, solution, gap, started, **extra_settings),
                    problem,
                    settings,
                )
            extra_settings |= {"seed": seed} if size is None else {"samples": size, "seed": seed}
            problem, solution, table = solve_on_draws(asked, planned, size, rng, options)
            design = design_of(self, problem, solution, gap, started, **extra_settings)
            if solution.plan is None:
                return _explained(design, problem, settings)
            return estimated(design, table, problem.structure.money_unit)

    def optimize_worst_case(
        self,
        any_failures: int = 0,
        demand: UncertaintySet | None = None,
        *,
        require: Iterable[Requirement] = (),
        given: Given | None = None,
        gap: float = DEFAULT_GAP,
        time_limit: float | None = None,
        solver: str | None = None,
        progress: bool | None = None,
        risk_over: str = "all",
    ) -> Design:
        """Find the design whose worst case is best, by column-and-constraint generation.

        A case is a combination of failures and demand, and the cases take the place of the
        network's scenarios. The result's `worst_case` names the worst, and its scenarios are the
        cases that the search needed.

        Parameters
        ----------
        any_failures
            How many sources, plants and hubs may fail wholly. Each starts at the worst time and
            lasts its `recovery_time`, or to the end. A `failure_group` counts as one.
        demand
            A `Box`, `Budget` or `Polyhedron`, with an entry for each row of the demand table.
        gap, time_limit, solver, progress
            As for `robustsc.solve`.
        risk_over
            `all` takes uncertain demand at its worst too, and `disruptions` at its expectation.
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
        if not any_failures and demand is None:
            raise ValueError("give any_failures above 0, or a set of demands")
        adversary = WorstCaseDesign(any_failures, demand)
        with settings.monitored(progress) as settings:
            stated = WorstCase(), None, require, given, None, risk_over
            asked, planned = self._problem(settings, None, False, *stated)
            adversary.check(asked)
            if is_first_start_worst(asked.network):
                problem, solution, worst = adversary.solve(asked, settings, solver)
                if solution.plan is not None:
                    solution = replace(solution, plan=_best_flows(problem, solution.plan, settings))
            else:
                problem, solution, worst = solve_over_starts(
                    asked, any_failures, planned, settings, solver
                )
            described = [f"any {any_failures} failing"] * bool(any_failures)
            described += [f"demand in {demand}"] * bool(demand)
            design = design_of(
                self, problem, solution, gap, started, uncertainty=", ".join(described)
            )
            return _explained(replace(design, worst_case=worst), problem, settings)

    def evaluate(
        self,
        design: Given,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | DemandSet | None = None,
        **options: Any,
    ) -> Design:
        """What a given design is worth in this network's scenarios.

        A `Design` keeps to its planned flows until something happens that none of its own scenarios
        foresaw, and is then planned again under the risk measure that it was made with. A design in
        any other form has no planned flows, and gets the best ones.

        `design` is a `Design` or the path of a saved one, the names of the candidates to open, or
        a table or file with the columns site, open, size and capacity. `options` are those of
        `optimize`.
        """
        options.setdefault("gap", 1e-6)
        return self.optimize(risk, ambiguity, given=design, **options)

    @heeds_progress
    def scenario_optima(
        self,
        require: Iterable[Requirement] = (),
        *,
        time_limit: float | None = None,
        solver: str | None = None,
        jobs: int = 1,
        scheduler: Any = None,
        demand: DemandSet | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """The best profit or cost of each scenario, were the design made for it alone.

        Raises
        ------
        NoPlanError
            If a scenario has no plan, or not all are proven within `time_limit`.
        """
        problem = selection.problem_of(self._structure, require=require, demand=demand)
        settings = Settings.starting_now(time_limit, DEFAULT_GAP)
        options = interface.SolveOptions(settings, solver=solver, jobs=jobs, scheduler=scheduler)
        best = selection.scenario_optima(problem, options)
        names = pd.Index(problem.network.scenarios.name, name="scenario")
        return pd.Series(problem.network.sign * best, names, name="best")

    def problem(
        self,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | DemandSet | None = None,
        *,
        require: Iterable[Requirement] = (),
        given: Given | None = None,
        tangents: int = 200,
        demand: DemandSet | None = None,
        foresight: bool = False,
        risk_over: str = "all",
        samples: int | None = None,
        seed: int | None = None,
    ) -> tuple[cp.Problem, ModelView]:
        """The extensive form as a plain cvxpy problem, and a view of its variables by name.

        `problem.solve(solver=cp.HIGHS)` or `cp.SCIP` gives the optimum in the user's money. The
        arguments are those of `optimize`. Where that would draw failures or demand, the problem is
        over the sample alone, and so must be asked for with `samples` or `seed`. Each curve of
        expected leftover gets this many `tangents`, or more if shortage is expensive, and each
        second-order cone is approximated by a polyhedron. Neither solver takes the exponential
        cones of `KullbackLeibler`, which `robustsc.solve` does.

        Flows are arbitrary in a scenario to which the measure gives no weight. `evaluate` gives
        the best flows for the same design.

        CVaR over uncertain demand has no finite form. It is stated by the cuts that prove its
        optimum, and finding those takes a solve. If a later change to the problem moves the optimum
        to where the cuts are not tight, solving it raises `ValueError`.
        """
        takes_draws = samples is not None or seed is not None
        seed = int(number("seed", seed or 0, least=0))
        sample = draw(self._structure.failures, samples, np.random.default_rng(seed))
        stated = risk, ambiguity, require, given, demand, risk_over
        asked = following(*self._problem(Settings(), sample, foresight, *stated))
        asked.risk.warn_if_not_monotone()
        if not takes_draws and ((sample and sample.draws) or draws_demand(asked)):
            raise ValueError(
                "this question needs draws of failures or of demand, and the optimum over a sample "
                "errs on the good side. Pass seed=0 for that sample's problem, or use optimize, "
                'which values its design on fresh draws. risk_over="disruptions" draws no demand'
            )
        return plain_form(replace(asked, seed=seed), tangents)

    def export(
        self,
        path: PathLike,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | DemandSet | None = None,
        *,
        require: Iterable[Requirement] = (),
        given: Given | None = None,
        tangents: int = 200,
        demand: DemandSet | None = None,
        foresight: bool = False,
        risk_over: str = "all",
        samples: int | None = None,
        seed: int = 0,
    ) -> None:
        """Write `problem` as an `.mps` or `.lp` file."""
        problem, _ = self.problem(
            risk,
            ambiguity,
            require=require,
            given=given,
            tangents=tangents,
            demand=demand,
            foresight=foresight,
            risk_over=risk_over,
            samples=samples,
            seed=seed,
        )
        export(problem, path)

    def with_probabilities(self, probabilities: ArrayLike | Mapping[str, float]) -> Self:
        """A copy with other probabilities, in table order or by scenario."""
        scenarios: Any = self.scenarios
        if not len(scenarios):
            raise ValueError("this network has no table of scenarios")
        if hasattr(probabilities, "items"):
            probabilities = filled(by_scenario(probabilities, scenarios.scenario.to_numpy(object)))
        distribution("probabilities", probabilities, len(scenarios))
        return self.replace(scenarios=scenarios.assign(probability=np.asarray(probabilities)))

    def replace(self, **tables: Any) -> Self:
        """A copy with other tables in place of these; None removes one."""
        return super().replace(**({"distributions": self._distributions} | tables))

    def _problem(
        self,
        settings: Settings,
        sample: Sample | None,
        foresight: bool,
        risk: RiskMeasure | None,
        ambiguity: Ambiguity | DemandSet | None,
        require: Iterable[Requirement],
        given: Given | None,
        demand: DemandSet | None,
        risk_over: str,
    ) -> tuple[DesignProblem, Outcomes | None]:
        """The design problem, and the planned flows that a `given` design must keep to in it.

        The second item is None where the flows may be chosen freely.
        """
        structure = replace(self._structure, foresight=bool(foresight))
        if sample is not None:
            structure = replace(structure, scenarios=sample.scenarios)
        given = None if given is None else loaded(given)
        problem = selection.problem_of(
            structure, risk, ambiguity, require, given, demand, risk_over
        )
        if sample is not None and sample.draws:
            refuse_what_draws_miss(problem)
        if isinstance(given, Design) and is_bound_by(given, problem):
            return with_own_plan(problem, given, self, settings)
        return problem, None


def _best_flows(problem: DesignProblem, plan: Plan, settings: Settings) -> Plan:
    """The plan with its flows re-optimised in every case, or unchanged if that solve fails.

    The flows from the worst-case search need only be as good as the worst case, and were found with
    chords in place of the true curves.
    """
    exact = replace(problem, linearization=FIRST_TANGENTS, given=plan.choice)
    solution = selection.solve(
        exact, interface.SolveOptions(replace(settings.with_overtime(), gap=1e-7))
    )
    return solution.plan if solution.plan and solution.certificate.bound is not None else plan


def _explained(design: Design, problem: DesignProblem, settings: Settings) -> Design:
    """The design, with a diagnosis in `conflicts` if it is infeasible."""
    if design.certificate.status != "infeasible":
        return design
    return replace(design, conflicts=conflicts(problem, settings))
