"""`Opportunistic`: a leader picks one partner in each echelon, and the retailer its deliveries."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array, confidence_level, one_of
from robustsc.games.arguments import progress_flag, required_design, solver_name
from robustsc.games.common import opened
from robustsc.games.opportunistic.design import OpportunisticDesign
from robustsc.games.opportunistic.diagnosis import conflicts
from robustsc.games.opportunistic.formulation import Formulation
from robustsc.games.opportunistic.shortest_path import best_chain
from robustsc.games.opportunistic.web import SCHEMA, Stakes, Web
from robustsc.results import labelled
from robustsc.solvers.certificate import DEFAULT_GAP, BilevelCertificate, Certificate, relative_gap
from robustsc.solvers.program import Settings
from robustsc.tables import Dataset
from robustsc.tables.faults import Faults


class Opportunistic(Dataset):
    """A chain that is put together for one market opportunity (Golpîra, 2017).

    The leader picks the partners and pays all costs. The retailer it has picked then delivers the
    volume t that minimises L t + G (D − t), between the least fill rate and what the chain can
    supply. D, L and G are tail means of samples. `Opportunistic.schema` lists the tables.
    """

    schema = SCHEMA

    def optimize(
        self,
        confidence: float = 0.0,
        *,
        demand_tail: str = "lower",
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
            Costs and demand are means of the 1 − `confidence` share of their samples, which is the
            paper's α. Costs take their upper tail.
        demand_tail
            `lower`, as in the paper, guards against making too much; `upper` against shortage.
        split
            `bilevel` as above; `stated`, where the retailers first settle who sells how much,
            within what some chain can bring each; or `central`, where the leader decides the volume
            too.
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
        progress = progress_flag(progress)
        asked = {
            "confidence": confidence,
            "demand_tail": one_of("demand_tail", demand_tail, ("lower", "upper")),
            "split": one_of("split", split, ("bilevel", "stated", "central")),
            "target_gap": settings.gap,
        }
        method, allowed = _chosen_method(method, split, solver), self._allowed(given)
        web = self._web.restricted(allowed)
        stakes = Stakes.of(web, confidence, demand_tail, split)
        if method == "shortest-path":
            plan = best_chain(stakes)
            cost = None if plan is None else float(sum(stakes.costs(*plan).values()))
            found = Certificate(
                "optimal" if plan else "infeasible", cost, cost, plan and 0.0, 0, method, "none"
            )
        else:
            model = Formulation(stakes)
            found = (
                model.solve_kkt(solver, settings, progress)
                if method == "kkt"
                else model.solve_milp(solver, settings, progress)
            )
            plan = model.plan() if found.has_plan else None
        fields = {} if plan is None else self._fields(stakes, *plan)
        if found.status == "infeasible":
            fields["conflicts"] = conflicts(self._web, allowed, stakes.demand)
        if plan and split == "bilevel":
            found = BilevelCertificate._of(found, **_retailers_reply(stakes, *plan))
        certificate = replace(found, method=method, seconds=time.perf_counter() - started)
        return OpportunisticDesign(self, certificate, asked, **fields)

    def evaluate(self, design: Any, confidence: float = 0.0, **options: Any) -> OpportunisticDesign:
        """`optimize` for a given design, or the names of a chain's partners."""
        return self.optimize(confidence, given=required_design(design), **options)

    def _allowed(self, given: Any) -> list[Array]:
        """By echelon: the partners that may be chosen."""
        echelons = self._web.names
        every = np.concatenate(echelons)
        kept = (
            np.ones(len(every))
            if given is None
            else opened(given, OpportunisticDesign, every, every)
        )
        return np.split(kept > 0, np.cumsum([len(names) for names in echelons[:-1]], dtype=int))

    def _fields(self, stakes: Stakes, chain: list[int], volume: float) -> dict[str, Any]:
        web, costs = self._web, stakes.costs(chain, volume)
        partners = np.array(
            [names[k] for names, k in zip(web.names, chain, strict=True)], dtype=object
        )
        every, echelon = (
            np.concatenate(web.names),
            np.repeat(np.arange(len(chain)) + 1, list(map(len, web.names))),
        )
        return {
            "sites": labelled(
                {"site": every, "echelon": echelon, "open": np.isin(every, partners)}, "site"
            ),
            "flows": labelled(
                {
                    "origin": partners[:-1],
                    "destination": partners[1:],
                    "quantity": np.full(len(chain) - 1, volume),
                }
            ),
            "demand": stakes.demand,
            "delivered": volume,
            "costs": labelled(
                {"kind": list(costs), "cost": np.array(list(costs.values()), dtype=float)}, "kind"
            ),
            "retailers": labelled(
                {
                    "retailer": web.names[-1],
                    "delivery_cost": stakes.delivery,
                    "backorder_cost": stakes.backorder,
                },
                "retailer",
            ),
        }

    def _check(self, faults: Faults) -> None:
        self._web = Web.of(self._frames, faults)

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        layer = self.sites.set_index("site").echelon.astype(int).sort_values(kind="stable")
        role = ("echelon " + layer.astype(str)).where(layer < layer.max(), "retailer")
        sites = pd.DataFrame({"role": role, "layer": layer, "open": True, "loss": 0.0})
        return sites, self.routes[["origin", "destination"]].assign(kind="flow", quantity=np.nan)


def _chosen_method(method: str, split: str, solver: str | None) -> str:
    if one_of("method", method, ("auto", "shortest-path", "milp", "kkt")) == "auto":
        return "milp" if solver else "shortest-path"
    if method == "shortest-path" and solver:
        raise ValueError(f"the method shortest-path uses no solver; for {solver}, take milp")
    if method == "kkt" and split != "bilevel":
        raise ValueError(
            f"the split {split!r} has no follower that replies, and so no KKT conditions"
        )
    return method


def _retailers_reply(stakes: Stakes, chain: list[int], volume: float) -> dict[str, float]:
    """The retailer's cost is linear, so its optima are found at the ends of its range."""
    own = {end: float(stakes.retail_cost(end)[chain[-1]]) for end in stakes.volume_range(chain)}
    best, reply = min(own.values()), float(stakes.retail_cost(volume)[chain[-1]])
    ties = [end for end, cost in own.items() if cost <= best * (1 + 1e-12)]
    return {
        "follower_objective": reply,
        "follower_gap": relative_gap(best, reply),
        "pessimistic_objective": float(max(sum(stakes.costs(chain, end).values()) for end in ties)),
    }
