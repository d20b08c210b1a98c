"""`Resellers`: a producer opens centres, and its resellers choose where to buy."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array, flag, one_of
from robustsc.games.design import diagram_sites
from robustsc.games.inputs import required_design, solver_name
from robustsc.games.resellers import methods
from robustsc.games.resellers.design import ResellersDesign, design_fields
from robustsc.games.resellers.evaluation import DesignEvaluator
from robustsc.games.resellers.methods import DesignSearch, conflicts
from robustsc.games.resellers.plain_problem import plain_form
from robustsc.games.resellers.tables import OUTSIDE, SCHEMA, ResellersArrays
from robustsc.games.view import GameView
from robustsc.solvers.core.certificate import BilevelCertificate, Certificate, certify, relative_gap
from robustsc.solvers.core.interrupts import heeds_progress
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP
from robustsc.tables import Dataset
from robustsc.tables.faults import Faults

# The method `auto` enumerates the designs of up to this many candidate centres. Each further
# candidate doubles their number.
MOST_ENUMERATED = 10
_METHODS: dict[str, Callable[..., methods.DesignSearch]] = {
    "enumeration": methods.enumerate_designs,
    "cuts": methods.valid_cuts,
    "benders": methods.papers_benders,
    "kkt": methods.single_level,
}


class Resellers(Dataset):
    """A producer and resellers who can also buy elsewhere (Ghavamifar and Makui, 2016).

    The producer opens distribution centres and pays for transport and stock. The resellers, acting
    as one, then choose all flows, period by period; their ties go to the producer.
    `Resellers.schema` lists the tables.
    """

    schema = SCHEMA

    @heeds_progress
    def optimize(
        self,
        *,
        split: str = "bilevel",
        foresight: bool = False,
        method: str = "auto",
        given: Any = None,
        gap: float = DEFAULT_GAP,
        time_limit: float | None = None,
        solver: str | None = None,
        progress: bool | None = None,
    ) -> ResellersDesign:
        """Find the best centres to open, at the prices of the tables.

        Parameters
        ----------
        split
            Who decides what. `bilevel`: the producer opens centres, and the resellers choose the
            flows. `central`: the producer decides everything. `resellers`: they decide everything,
            and the objective is their profit.
        foresight
            By default a period's flows know only the disruptions and demand so far. True, as in
            the paper, lets centres stock up for what has yet to happen.
        method
            `enumeration` values every affordable design, and `auto` uses it for up to ten
            candidates. `cuts` is exact too, and has a true bound at a time limit. `kkt` is the
            single-level model, for small cases. `benders` is the paper's method, a heuristic: it
            never says `optimal`, and has a bound only for up to ten candidates, from enumeration.
        given
            A design, the path of a saved one, or the names of the candidates to open.
        gap, time_limit, progress
            As for `robustsc.solve`.
        solver
            The mixed-integer solver that chooses the centres; with any but HiGHS, `auto` takes
            `cuts`. The flows of a design are always found by HiGHS.
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
        arrays, solver = self._arrays, solver_name(solver)
        evaluator = self._evaluator(split, foresight)
        one_of("method", method, ("auto", *_METHODS))
        if method in ("benders", "kkt") and split != "bilevel":
            raise ValueError(f"the method {method} is for the split bilevel")
        if method == "enumeration" and solver not in (None, "HIGHS"):
            raise ValueError(f"the method enumeration uses HIGHS only; for {solver}, take cuts")
        if (design := self._opened(given)) is not None:
            search = DesignSearch(evaluator)
            search.visit(design)
            search.bound = search.objective
            result = self._design(search, "given design", "HIGHS", settings, started)
            result = replace(result, settings={**result.settings, "given": True})
            return self._with_conflicts(result, design, settings, progress)
        if method == "auto" or not len(arrays.candidates):
            method = self._exact_method(solver)
        with settings.monitored(progress) if method != "kkt" else nullcontext(settings) as settings:
            extra_arguments = {"progress": progress} if method == "kkt" else {}
            search = _METHODS[method](evaluator, settings, solver, **extra_arguments)
            search_ended = time.perf_counter()
            if method == "benders" and self._exact_method() == "enumeration":
                search.bound = methods.enumerate_designs(evaluator, settings.quiet()).bound
        label = _solvers_used(method, solver)
        if method == "benders":
            # The enumeration that supplies the true bound does not count towards the heuristic's
            # time.
            started += time.perf_counter() - search_ended
            name = "the paper's Benders, a heuristic"
            result = self._design(search, name, label, settings, started, is_heuristic=True)
        else:
            result = self._design(search, method, label, settings, started)
        return self._with_conflicts(result, None, settings, progress)

    def evaluate(self, design: Any, **options: Any) -> ResellersDesign:
        """`optimize` for a given design, or the names of the candidates to open."""
        return self.optimize(given=required_design(design), **options)

    def problem(
        self, *, split: str = "bilevel", foresight: bool = False, given: Any = None
    ) -> tuple[cp.Problem, GameView]:
        """The game as a plain cvxpy problem for HiGHS or SCIP, and a view of its variables by name.

        The arguments are those of `optimize`. The resellers are held to their optimum, which is
        worked out here for every affordable design of up to twelve candidates.
        """
        return plain_form(self._evaluator(split, foresight), self._opened(given))

    @heeds_progress
    def search_prices(
        self,
        *,
        foresight: bool = False,
        time_limit: float | None = None,
        solver: str | None = None,
        progress: bool | None = None,
    ) -> ResellersDesign:
        """Let the producer set the retail prices as well as open centres.

        This is a heuristic. It tries each product's top price, and the prices at which a reseller
        is indifferent between the producer and an outside supplier. Its bound is what the producer
        could earn by deciding everything at the top prices. The arguments are those of `optimize`.
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, DEFAULT_GAP)
        solver = solver_name(solver)
        method, at_top_prices = self._exact_method(solver), self.replace(prices=None)._arrays
        evaluator = self._evaluator("bilevel", foresight)
        with settings.monitored(progress) as settings:
            # Each search over designs runs quietly: its bound holds only at the prices it was run
            # with, and would mislead in the progress display.
            exact = partial(_METHODS[method], settings=settings.quiet(), solver=solver)
            search = methods.search_prices(evaluator, partial(exact, evaluator), settings)
            # The bound is computed after the price search, so that the search gets the time: the
            # exact method gives a bound even when no time is left.
            search.bound, search.history = (
                exact(DesignEvaluator(at_top_prices, "central", foresight)).bound,
                [],
            )
        name, label = "search over break-even prices, a heuristic", _solvers_used(method, solver)
        result = self._design(search, name, label, settings, started, is_heuristic=True)
        return self._with_conflicts(result, None, settings, progress)

    def _evaluator(self, split: str, foresight: bool) -> DesignEvaluator:
        one_of("split", split, ("bilevel", "central", "resellers"))
        return DesignEvaluator(self._arrays, split, flag("foresight", foresight))

    def _opened(self, given: Any) -> Array | None:
        names, candidates = self._arrays.names, self._arrays.candidates
        return None if given is None else ResellersDesign._opened(given, names[candidates], names)

    def _exact_method(self, solver: str | None = None) -> str:
        count = len(self._arrays.candidates)
        can_enumerate = count <= MOST_ENUMERATED and solver in (None, "HIGHS")
        return "enumeration" if can_enumerate or not count else "cuts"

    def _with_conflicts(
        self,
        result: ResellersDesign,
        given: Array | None,
        settings: Settings,
        progress: bool | None,
    ) -> ResellersDesign:
        """`result`, with the table of conflicts added if the game is infeasible."""
        if result.certificate.status != "infeasible":
            return result
        with settings.monitored(progress) as settings:
            tree = self._arrays.tree(result.settings["foresight"])
            table = conflicts(self._arrays, tree, given, settings)
        return replace(result, conflicts=table)

    def _design(
        self,
        search: DesignSearch,
        method: str,
        solver: str,
        settings: Settings,
        started: float,
        is_heuristic: bool = False,
    ) -> ResellersDesign:
        """The result of a search. For the bilevel split, the resellers' reply is verified too."""
        evaluator, best = search.evaluator, search.best
        options = {
            "split": evaluator.split,
            "foresight": evaluator.foresight,
            "target_gap": settings.gap,
        }
        if best is None:
            bound = search.bound if math.isfinite(search.bound) else None
            status: Any = "infeasible" if search.bound == -math.inf else "no_solution"
            seconds = time.perf_counter() - started
            certificate = Certificate(status, None, bound, None, seconds, method, solver)
            return ResellersDesign(self, certificate, options)
        fields = design_fields(search, best, is_heuristic)
        money = evaluator.arrays.money_unit
        certificate = certify(
            best.objective,
            search.bound,
            maximize=True,
            target=settings.gap,
            seconds=0,
            method=method,
            solver=solver,
            unit=money,
        )
        if evaluator.split == "bilevel":
            pessimistic = evaluator.value(best.design, sign=-1)
            optima = evaluator.best_replies(best.design).tolist()
            gaps = map(partial(relative_gap, unit=money), optima, best.resellers.tolist())
            certificate = BilevelCertificate.of(
                certificate,
                follower_objective=fields["resellers"],
                follower_gap=max(gaps),
                pessimistic_objective=pessimistic and pessimistic.objective,
            )
        status = "feasible" if is_heuristic else certificate.status
        certificate = replace(certificate, status=status, seconds=time.perf_counter() - started)
        return ResellersDesign(self, certificate, options, **fields)

    def _check(self, faults: Faults) -> None:
        self._arrays = ResellersArrays.of(self._frames, faults)

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        arrays = self._arrays
        legs = {
            "origin": arrays.names[arrays.origin],
            "destination": arrays.names[arrays.destination],
        }
        kind = np.where(arrays.kind == OUTSIDE, "outside", "flow")
        layers = {"producer": 0, "centre": 1, "reseller": 2, "supplier": 3}
        return diagram_sites(self.sites, layers), pd.DataFrame(
            legs | {"kind": kind, "quantity": np.nan}
        )


def _solvers_used(method: str, solver: str | None) -> str:
    if method == "kkt":
        return solver or "SCIP"
    return "HIGHS" if method == "enumeration" or solver in (None, "HIGHS") else f"{solver}+HIGHS"
