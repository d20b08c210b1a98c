"""`Opportunistic`: a leader picks one partner in each echelon, and the retailer its deliveries."""

import time
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._arrays import typical
from robustsc._checks import Array, confidence_level, one_of
from robustsc._views import anchored, require_resolvable
from robustsc.games.inputs import required_design, solver_name
from robustsc.games.opportunistic import methods
from robustsc.games.opportunistic.design import OpportunisticDesign, design_fields
from robustsc.games.opportunistic.formulation import OpportunisticFormulation
from robustsc.games.opportunistic.methods import conflicts
from robustsc.games.opportunistic.tables import SCHEMA, Instance, OpportunisticArrays
from robustsc.games.view import GameView
from robustsc.solvers.core.certificate import BilevelCertificate
from robustsc.solvers.core.interrupts import heeds_progress
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP
from robustsc.solvers.cvxpy_bridge.plain_problem import plain_problem
from robustsc.tables import Dataset
from robustsc.tables.faults import Faults


class Opportunistic(Dataset):
    """A chain that is put together for one market opportunity (Golpîra, 2017).

    The leader picks the partners and pays all costs. The retailer it has picked then delivers the
    volume t that minimises L t + G (D − t), between the least fill rate and what the chain can
    supply. The demand D and the unit costs L of delivering and G of backordering are tail means
    (CVaRs) of samples. `Opportunistic.schema` lists the tables.
    """

    schema = SCHEMA

    @heeds_progress
    def optimize(
        self,
        confidence: float = 0.0,
        *,
        demand_tail: str = "upper",
        split: str = "bilevel",
        method: str = "auto",
        given: Any = None,
        gap: float = DEFAULT_GAP,
        time_limit: float | None = None,
        solver: str | None = None,
        progress: bool | None = None,
    ) -> OpportunisticDesign:
        """Find the chain of least cost.

        Parameters
        ----------
        confidence
            Costs and demand are each the mean of a tail of their samples. The tail's share is
            1 − `confidence`, which the paper calls α. Costs take their upper tail.
        demand_tail
            `upper` guards against shortage. `lower`, as in the paper, guards only against making
            too much, so more confidence plans for less demand.
        split
            Who decides the volume. `bilevel`: the chosen retailer, in reply to the leader's chain.
            `stated`: the retailers first settle who sells how much, within what some chain can
            bring each. `central`: the leader.
        method
            `shortest-path`, `milp`, or `kkt` through `robustsc.bilevel`. All are exact. `auto`
            takes the first, or `milp` if a solver is named.
        given
            A design, the path of a saved one, or the names of a chain's partners.
        gap, time_limit, solver, progress
            As for `robustsc.solve`. The shortest path needs none of them.
        """
        started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
        confidence, solver = confidence_level(confidence), solver_name(solver)
        allowed = self._allowed(given)
        instance = self._instance(confidence, demand_tail, split, allowed)
        options = {
            "confidence": confidence,
            "demand_tail": demand_tail,
            "split": split,
            "target_gap": settings.gap,
            **({} if given is None else {"given": True}),
        }
        method = methods.chosen_method(method, split, solver)
        solved, plan = methods.solve(instance, method, solver, settings, progress)
        fields = {} if plan is None else design_fields(instance, *plan)
        if solved.status == "infeasible":
            fields["conflicts"] = conflicts(self._arrays, allowed, instance.demand)
        if plan and split == "bilevel":
            solved = BilevelCertificate.of(solved, **methods.retailers_reply(instance, *plan))
        certificate = replace(solved, method=method, seconds=time.perf_counter() - started)
        return OpportunisticDesign(self, certificate, options, **fields)

    def evaluate(self, design: Any, confidence: float = 0.0, **options: Any) -> OpportunisticDesign:
        """`optimize` for a given design, or the names of a chain's partners."""
        return self.optimize(confidence, given=required_design(design), **options)

    def problem(
        self,
        confidence: float = 0.0,
        *,
        demand_tail: str = "upper",
        split: str = "bilevel",
        given: Any = None,
    ) -> tuple[cp.Problem, GameView]:
        """The game as a plain cvxpy problem for HiGHS or SCIP, and a view of its variables by name.

        The arguments are those of `optimize`, and this is what its method `milp` solves.
        """
        confidence, allowed = confidence_level(confidence), self._allowed(given)
        model = OpportunisticFormulation(self._instance(confidence, demand_tail, split, allowed))
        require_resolvable(model.unit * typical(model.instance.backorder))
        return anchored(plain_problem(model.milp()), model.view())

    def _instance(
        self, confidence: float, demand_tail: str, split: str, allowed: list[Array]
    ) -> Instance:
        one_of("demand_tail", demand_tail, ("lower", "upper"))
        one_of("split", split, ("bilevel", "stated", "central"))
        return Instance.of(self._arrays.restricted(allowed), confidence, demand_tail, split)

    def _allowed(self, given: Any) -> list[Array]:
        """By echelon: the partners that may be chosen."""
        echelons = self._arrays.names
        every = np.concatenate(echelons)
        kept = np.ones(len(every))
        if given is not None:
            kept = OpportunisticDesign._opened(given, every, every)
        return np.split(kept > 0, np.cumsum([len(names) for names in echelons[:-1]], dtype=int))

    def _check(self, faults: Faults) -> None:
        self._arrays = OpportunisticArrays.of(self._frames, faults)

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        layer = self.sites.set_index("site").echelon.astype(int).sort_values(kind="stable")
        role = ("echelon " + layer.astype(str)).where(layer < layer.max(), "retailer")
        sites = pd.DataFrame({"role": role, "layer": layer, "open": True, "loss": 0.0})
        return sites, self.routes[["origin", "destination"]].assign(kind="flow", quantity=np.nan)
