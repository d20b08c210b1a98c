"""`Network`: a supply chain as tables, and what can be asked of it."""

import copy
import time
import warnings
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
from robustsc.ambiguity import Ambiguity, as_ambiguity
from robustsc.demand import Chords, Demand, Tangents
from robustsc.demand.distributions import as_demand
from robustsc.network import solving
from robustsc.network.accounts import Accounts
from robustsc.network.adversary import Adversary
from robustsc.network.arcs import Arcs
from robustsc.network.checks import check_reach, check_tables
from robustsc.network.decisions import Choice
from robustsc.network.design import Design, legs_in_use
from robustsc.network.diagnosis import conflicts
from robustsc.network.extensive import ExtensiveForm
from robustsc.network.formulation import FIRST_TANGENTS, Question
from robustsc.network.given import Given, choice_of
from robustsc.network.markets import Markets
from robustsc.network.require import OpenSites, Requirement, Spending, by_scenario
from robustsc.network.routes import all_routes
from robustsc.network.sampling import DEFAULT_SAMPLES, beyond_the_sample
from robustsc.network.scenarios import Failures, Scenarios
from robustsc.network.schema import SCHEMA
from robustsc.network.sites import Sites, Stocks
from robustsc.network.structure import Structure
from robustsc.risk import Expectation, RiskMeasure, WorstCase
from robustsc.sets import UncertaintySet
from robustsc.solvers import export
from robustsc.solvers.certificate import DEFAULT_GAP
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching
from robustsc.tables import Dataset, InputWarning
from robustsc.tables.faults import Faults

_STORED_QUANTILES = 1000


class Network(Dataset):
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

    schema = SCHEMA
    _distributions: Mapping[tuple[str, str], Demand] = {}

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
        ambiguity: Ambiguity | None = None,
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
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
        rng = np.random.default_rng(int(number("seed", seed, least=0)))
        network, samples = self._sampled(samples, rng)
        asked = replace(
            network._question(risk, ambiguity, require, given), linearization=linearization
        )
        asked.risk.warn_if_not_monotone()
        drawn = {} if samples is None else {"samples": samples, "seed": seed}
        with watching(progress) as watch:
            means = solving.Means(replace(settings, watch=watch), method, solver, jobs, scheduler)
            question, found = solving.attempt(asked, means)
            design = solving.design_of(self, question, found, gap, started, **drawn)
            if (
                samples
                and self._failures
                and found.accounts
                and given is None
                and not watch.interrupted
            ):
                checked = beyond_the_sample(
                    asked, found.accounts.choice, self._failures, samples, rng, means
                )
                return replace(design, sampling=checked)
            return _explained(design, question, means.settings)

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
            How many sources and hubs may fail wholly at once.
        demand
            A `Box`, `Budget` or `Polyhedron`, with an entry for each row of the demand table.
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
        if not any_failures and demand is None:
            raise ValueError("give any_failures above 0, or a set of demands")
        adversary = Adversary(any_failures, demand)
        with watching(progress) as watch:
            asked = self._question(WorstCase(), None, require, given)
            settings = replace(settings, watch=watch)
            question, found, worst = adversary.solve(asked, settings)
            if worst is not None:
                found = replace(found, accounts=_best_flows(question, settings) or found.accounts)
            described = [f"any {any_failures} failing"] * bool(any_failures)
            described += [f"demand in {demand}"] * bool(demand)
            design = solving.design_of(
                self, question, found, gap, started, uncertainty=", ".join(described)
            )
            return _explained(replace(design, worst_case=worst), question, settings)

    def evaluate(
        self,
        design: Given,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | None = None,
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
    ) -> pd.Series:
        """The best profit or cost of each scenario, were the design made for it alone.

        Raises
        ------
        NoPlanError
            If a scenario has no plan, or not all are proven within `time_limit`.
        """
        question = self._question(None, None, require, None)
        settings = Settings.starting_now(time_limit, DEFAULT_GAP)
        means = solving.Means(settings, solver=solver, jobs=jobs, scheduler=scheduler)
        best = solving.scenario_optima(question, means)
        names = pd.Index(question.network.scenarios.name, name="scenario")
        return pd.Series(question.network.sign * best, names, name="best")

    def export(
        self,
        path: PathLike,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | None = None,
        *,
        require: Iterable[Requirement] = (),
        given: Given | None = None,
        tangents: int = 200,
    ) -> None:
        """Write the extensive form as an `.mps` or `.lp` file, with `tangents` for each curve."""
        question = self._question(risk, ambiguity, require, given)
        question = replace(question, linearization=Tangents(tangents))
        form = ExtensiveForm(solving.completed(question, solving.Means(Settings())))
        value = question.structure.money_unit * form.objective
        objective = cp.Maximize(value) if self._structure.sign > 0 else cp.Minimize(-value)
        export(cp.Problem(objective, form.constraints), path)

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

    def _sampled(self, samples: int | None, rng: np.random.Generator) -> tuple[Self, int | None]:
        """This network with its scenarios drawn, if they are to be, and the number of draws."""
        failures = self._failures
        if samples is None and (failures is None or failures.can_be_listed):
            return self, None
        if failures is None or not len(failures.chance):
            raise ValueError(
                "samples are drawn from failure_probability, which this network does not use"
            )
        samples = int(number("samples", DEFAULT_SAMPLES if samples is None else samples, 1, 10**6))
        return self._with(failures.sampled(samples, rng)), samples

    def _with(self, scenarios: Scenarios) -> Self:
        """A copy that is solved for other scenarios than its tables give."""
        other = copy.copy(self)
        other._structure, other._failures = replace(self._structure, scenarios=scenarios), None
        return other

    def _question(
        self,
        risk: RiskMeasure | None,
        ambiguity: Ambiguity | None,
        require: Iterable[Requirement],
        given: Given | None,
    ) -> Question:
        if not isinstance(risk, RiskMeasure | None):
            raise TypeError(f"risk must be a measure from robustsc.risk, not {risk!r}")
        required: list[Requirement] = (
            [require] if isinstance(require, Requirement) else list(require)
        )
        for each in required:
            if not isinstance(each, Requirement):
                raise TypeError(f"require takes objects from robustsc.require, not {each!r}")
        for row in self._frames["limits"].itertuples():
            most = None if np.isnan(row.most) else row.most
            role = row.limit.removeprefix("open_").removesuffix("s")
            required.append(
                Spending(row.most)
                if row.limit == "spending"
                else OpenSites(role, float(filled(row.least)), most)
            )
        structure = self._structure
        choice = Choice.free(structure) if given is None else choice_of(given, structure)
        return Question(
            structure, risk or Expectation(), as_ambiguity(ambiguity), tuple(required), choice
        )

    def _check(self, faults: Faults) -> None:
        frames, custom = self._frames, self._distributions
        named = [
            *frames["demand"]["product"],
            *frames["samples"]["product"],
            *(p for _, p in custom),
        ]
        products = np.array(list(dict.fromkeys(named)), dtype=object)
        check_tables(frames, products, faults)
        sites, routes = Sites.of(frames), all_routes(frames, faults)
        for market in {market for market, _ in custom} - set(sites.name[sites.role == "market"]):
            faults.add("distributions", None, None, f"{market!r} is not a market")
        markets = Markets.of(frames, products, custom, faults)
        lanes = Arcs.of(routes, frames["supply"], sites, products)
        check_reach(frames, sites, lanes, markets, products, faults)
        faults.raise_any()
        self._failures = None
        if len(frames["scenarios"]):
            scenarios = Scenarios.listed(frames, markets.pattern)
        elif len(frames["outages"]):
            scenarios = Scenarios.counted(frames)
        else:
            self._failures = Failures.of(frames["sites"])
            # Where there are too many to list, these stand in until a solve draws its own.
            rng = np.random.default_rng(0)
            scenarios = (
                self._failures.enumerated()
                if self._failures.can_be_listed
                else self._failures.sampled(DEFAULT_SAMPLES, rng)
            )
        stocks = Stocks.of(frames, products)
        self._structure = Structure(
            frames, routes, products, sites, stocks, markets, lanes, scenarios
        )

    def _stored(self, warn: bool = False) -> dict[str, pd.DataFrame]:
        if not self._distributions:
            return self.tables
        if warn:
            cause = f"a file holds each scipy.stats distribution as {_STORED_QUANTILES:,} quantiles"
            warnings.warn(cause, InputWarning, stacklevel=3)
        chances = (np.arange(_STORED_QUANTILES) + 0.5) / _STORED_QUANTILES
        samples = [
            pd.DataFrame(
                {
                    "market": market,
                    "product": product,
                    "quantity": each.quantile(chances).clip(min=0),
                }
            )
            for (market, product), each in self._distributions.items()
        ]
        samples += [self.samples] if len(self.samples) else []
        return self.replace(
            distributions=None, samples=pd.concat(samples, ignore_index=True)
        ).tables

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        structure = self._structure
        held = self.stock_routes.merge(self.stocks[["stock", "hub"]]).rename(
            columns={"hub": "origin"}
        )
        routes = pd.concat([structure.routes.assign(stock=""), held]).assign(
            scenario="", quantity=0
        )
        return self._nodes(), legs_in_use(routes, structure.sites.name).drop(
            columns="scenario"
        ).assign(quantity=np.nan)

    def _nodes(self) -> pd.DataFrame:
        structure, sites = self._structure, self.sites.set_index("site")
        is_open = structure.sites.status != "closed"
        return sites[["role", "latitude", "longitude"]].assign(
            layer=structure.layers, open=is_open, loss=0.0
        )


def _best_flows(question: Question, settings: Settings) -> Accounts | None:
    """A search's flows need be no better than its worst case, and rest on chords."""
    exact = replace(question, linearization=FIRST_TANGENTS)
    found = solving.answer(exact, solving.Means(replace(settings.unhurried(), gap=1e-7)))
    return found.accounts if found.certificate.bound is not None else None


def _explained(design: Design, question: Question, settings: Settings) -> Design:
    if design.certificate.status != "infeasible":
        return design
    return replace(design, conflicts=conflicts(question, settings))
