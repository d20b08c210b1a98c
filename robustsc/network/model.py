"""`Network`: a supply chain as tables, and what can be asked of it."""

import time
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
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
from robustsc.continuous import DemandSet
from robustsc.decomposition.neighbours import neighbours
from robustsc.demand import Chords, Tangents
from robustsc.demand.distributions import as_demand
from robustsc.network.data.plan import Plan
from robustsc.network.data.tables import NetworkTables
from robustsc.network.formulation.problem import FIRST_TANGENTS, DesignProblem
from robustsc.network.methods import solving
from robustsc.network.methods.adversary import Adversary
from robustsc.network.methods.diagnosis import conflicts
from robustsc.network.methods.extensive import ExtensiveForm
from robustsc.network.methods.sampling import beyond_the_sample, draw
from robustsc.network.require import Requirement, by_scenario
from robustsc.network.result.design import Design
from robustsc.network.result.given import Given
from robustsc.network.result.solution import design_of
from robustsc.risk import RiskMeasure, WorstCase
from robustsc.sets import UncertaintySet
from robustsc.solvers import export
from robustsc.solvers.certificate import DEFAULT_GAP
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching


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
        sites: Any,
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
    ) -> Design:
        """Find the best design, and the best flows for it in every scenario.

        Parameters
        ----------
        risk, ambiguity
            How scenarios are weighed; by default, the expectation under their probabilities.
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
            How many scenarios to draw from `failure_probability`. By default up to 1,024 are
            listed in full, and beyond that 1,000 are drawn. The certificate is then for the sample,
            and `Design.sampling` says how the design does outside it.
        jobs, scheduler
            For Benders: threads, with -1 for every core; or a Dask scheduler's address or client.
        demand
            An `ambiguity.WassersteinBall` or `ambiguity.Moments` for the demand in the table
            `samples`, which fills in its data. Each scenario's profit is then its least
            expectation over that set. It may also be given as `ambiguity`.
        foresight
            Whether each scenario's whole course is known from the first period. By default,
            scenarios that have looked the same up to a period take the same decisions in it.
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
        rng = np.random.default_rng(int(number("seed", seed, least=0)))
        structure = replace(self._structure, foresight=bool(foresight))
        drawn: dict[str, Any] = {"foresight": True} if foresight else {}
        if sample := draw(structure.failures, samples, rng):
            structure = replace(structure, scenarios=sample[0])
            drawn |= {"samples": sample[1], "seed": seed}
        asked = solving.problem_of(structure, risk, ambiguity, require, given, demand)
        asked = replace(asked, linearization=linearization)
        asked.risk.warn_if_not_monotone()
        with watching(progress) as watch, neighbours() if sample else nullcontext():
            settings = replace(settings, watch=watch)
            options = solving.SolveOptions(settings, method, solver, jobs, scheduler)
            problem, found = solving.attempt(asked, options)
            design = design_of(self, problem, found, gap, started, **drawn)
            if sample and found.plan and given is None and not watch.interrupted:
                checked = beyond_the_sample(asked, found.plan.choice, sample[1], rng, options)
                return replace(design, sampling=checked)
            return _explained(design, problem, options.settings)

    def optimize_worst_case(
        self,
        any_failures: int = 0,
        demand: UncertaintySet | None = None,
        *,
        require: Iterable[Requirement] = (),
        given: Given | None = None,
        gap: float = DEFAULT_GAP,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> Design:
        """Find the design whose worst case is best, by column-and-constraint generation.

        The cases take the place of the network's scenarios, and are never listed. The result's
        `worst_case` names the worst, and its scenarios are the cases that the search needed.

        Parameters
        ----------
        any_failures
            How many sources, plants and hubs may fail wholly at once, for all periods.
        demand
            A `Box`, `Budget` or `Polyhedron`, with an entry for each row of the demand table.
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
        if not any_failures and demand is None:
            raise ValueError("give any_failures above 0, or a set of demands")
        adversary = Adversary(any_failures, demand)
        with watching(progress) as watch:
            asked = solving.problem_of(self._structure, WorstCase(), None, require, given)
            settings = replace(settings, watch=watch)
            problem, found, worst = adversary.solve(asked, settings)
            if worst is not None:
                found = replace(found, plan=_best_flows(problem, settings) or found.plan)
            described = [f"any {any_failures} failing"] * bool(any_failures)
            described += [f"demand in {demand}"] * bool(demand)
            design = design_of(self, problem, found, gap, started, uncertainty=", ".join(described))
            return _explained(replace(design, worst_case=worst), problem, settings)

    def evaluate(
        self,
        design: Given,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | DemandSet | None = None,
        **options: Any,
    ) -> Design:
        """The best flows for a given design, and what it is worth in this network's scenarios.

        `design` is a `Design` or the path of a saved one, the names of the candidates to open, or
        a table or file with the columns site, open, size and capacity. `options` are those of
        `optimize`.
        """
        options.setdefault("gap", 1e-6)
        return self.optimize(risk, ambiguity, given=design, **options)

    def scenario_optima(
        self,
        require: Iterable[Requirement] = (),
        *,
        time_limit: float | None = None,
        solver: str | None = None,
        jobs: int = 1,
        scheduler: Any = None,
        demand: DemandSet | None = None,
    ) -> pd.Series:
        """The best profit or cost of each scenario, were the design made for it alone.

        Raises
        ------
        NoPlanError
            If a scenario has no plan, or not all are proven within `time_limit`.
        """
        problem = solving.problem_of(self._structure, require=require, demand=demand)
        settings = Settings.starting_now(time_limit, DEFAULT_GAP)
        options = solving.SolveOptions(settings, solver=solver, jobs=jobs, scheduler=scheduler)
        best = solving.scenario_optima(problem, options)
        names = pd.Index(problem.network.scenarios.name, name="scenario")
        return pd.Series(problem.network.sign * best, names, name="best")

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
    ) -> None:
        """Write the extensive form as an `.mps` or `.lp` file, with `tangents` for each curve."""
        structure = replace(self._structure, foresight=bool(foresight))
        problem = solving.problem_of(structure, risk, ambiguity, require, given, demand)
        problem = replace(problem, linearization=Tangents(tangents))
        problem = solving.with_derived_inputs(problem, solving.SolveOptions(Settings()))
        model = ExtensiveForm(problem).model
        value = problem.structure.money_unit * model.objective.expr
        objective = cp.Maximize(value) if structure.sign > 0 else cp.Minimize(-value)
        export(cp.Problem(objective, model.constraints), path)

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


def _best_flows(problem: DesignProblem, settings: Settings) -> Plan | None:
    """A search's flows need be no better than its worst case, and rest on chords."""
    exact = replace(problem, linearization=FIRST_TANGENTS)
    found = solving.solve(exact, solving.SolveOptions(replace(settings.unhurried(), gap=1e-7)))
    return found.plan if found.certificate.bound is not None else None


def _explained(design: Design, problem: DesignProblem, settings: Settings) -> Design:
    if design.certificate.status != "infeasible":
        return design
    return replace(design, conflicts=conflicts(problem, settings))
