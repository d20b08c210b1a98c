"""`ClosedLoop`: a leader designs a closed loop and sets prices, and a rival replies."""

import time
from dataclasses import replace
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc import bilevel
from robustsc._checks import Array, confidence_level, finite, flag, one_of
from robustsc._views import anchored, require_resolvable
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.probabilities import KNOWN, as_ambiguity
from robustsc.games.closed_loop import pricing
from robustsc.games.closed_loop.competition import Competition
from robustsc.games.closed_loop.design import ClosedLoopDesign, design_fields
from robustsc.games.closed_loop.formulation import Logistics
from robustsc.games.closed_loop.methods import LeaderProblem, conflicts
from robustsc.games.closed_loop.tables import PRICES, SCHEMA, ClosedLoopArrays
from robustsc.games.design import diagram_sites
from robustsc.games.inputs import ScenarioTree, grid, required_design, solver_name
from robustsc.games.view import GameView
from robustsc.risk import Expectation, RiskMeasure
from robustsc.solvers.backends.highs import LEAN_SEARCH
from robustsc.solvers.core.certificate import BilevelCertificate, Certificate, certify
from robustsc.solvers.core.interrupts import heeds_progress
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP
from robustsc.solvers.cvxpy_bridge.plain_problem import plain_problem
from robustsc.tables import Dataset
from robustsc.tables.dataset import read_table
from robustsc.tables.faults import Faults

# The big-M of the rival's complementarity conditions in the method `mccormick`. The paper does not
# state its value. This one suits a model that is scaled so that slacks and multipliers are near
# one; too small a value would cut off the rival's true reply.
_BIG_M = 50


class ClosedLoop(Dataset):
    """A closed-loop supply chain that competes on price (Ghomi-Avili et al., 2018).

    The leader signs contracts, opens centres and inspection sites, and sets a price for each
    market, period and scenario. A rival with limited capacity then sets its own.
    `ClosedLoop.schema` lists the tables.
    """

    schema = SCHEMA

    @heeds_progress
    def optimize(
        self,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | None = None,
        *,
        confidence: float = 0.9,
        pooled: bool = False,
        foresight: bool = False,
        given: Any = None,
        prices: Any = None,
        method: str = "auto",
        price_range: tuple[float, float] | None = None,
        gap: float = DEFAULT_GAP,
        time_limit: float | None = None,
        solver: str | None = None,
        progress: bool | None = None,
    ) -> ClosedLoopDesign:
        """Find the leader's best design, prices and flows.

        Parameters
        ----------
        risk, ambiguity
            The risk measure of the scenarios' profits, which must be monotone, and the ambiguity
            set of their probabilities.
        confidence
            The confidence level of the CVaR of the capacity that existing centres lose.
        pooled
            False, as in the paper, reduces each existing centre's capacity by the CVaR of its own
            loss. True asks instead that the idle capacity of new centres cover the CVaR of all that
            the existing ones fail to ship, which is a second-order cone constraint.
        foresight
            By default a period's decisions know only the outages so far. True, as in the paper,
            lets them use an outage before it happens.
        given
            A design, the path of a saved one, or the names of the contracts and new sites.
        prices
            A table of price, market, period and scenario, which fixes the leader's prices. Demand
            may then go unserved.
        method
            `exact`, which `auto` takes; or `mccormick`, the paper's method, which relaxes price ×
            quantity by McCormick envelopes over `price_range` and uses big-M KKT conditions. That
            is a heuristic: the result reports what its design and prices truly earn.
        price_range
            The lowest and highest price of the envelopes; by default, the extremes over all
            markets.
        gap, time_limit, solver, progress
            As for `robustsc.solve`.
        """
        started = time.perf_counter()
        settings = Settings.starting_now(time_limit, gap, options={"HIGHS": LEAN_SEARCH})
        arrays, solver = self._arrays, solver_name(solver)
        leader = self._leader(risk, ambiguity, confidence, pooled, foresight, given, prices)
        one_of("method", method, ("auto", "exact", "mccormick"))
        if price_range is not None and method != "mccormick":
            raise ValueError("price_range is for the method mccormick; demand has min_price")
        logistics, claimed = leader.logistics, None
        options = {
            "risk": repr(leader.risk),
            "ambiguity": None if leader.ambiguity is KNOWN else repr(leader.ambiguity),
            "confidence": confidence_level(confidence),
            "pooled": bool(pooled),
            "foresight": bool(foresight),
            "target_gap": settings.gap,
            **({} if given is None and prices is None else {"given": True}),
        }
        if method == "mccormick":
            if prices is not None:
                raise ValueError(
                    "at given prices there is no product for McCormick envelopes to relax"
                )
            market = arrays.competition[logistics.tree.period]
            low, high = _price_range(price_range, market)
            leader = replace(leader, prices=pricing.enveloped(market, logistics, low, high))
            assert leader.prices.rival is not None
            certificate: Certificate = bilevel.solve(
                leader.problem(),
                leader.prices.rival,
                follower_variables=leader.prices.rival_variables,
                big_m=_BIG_M,
                gap=gap,
                time_limit=time_limit,
                solver=solver,
                progress=progress,
            )
            if certificate.objective is None:
                return ClosedLoopDesign(self, certificate, options)
            claimed = certificate.objective * leader.money
            # The envelopes may overstate revenue, so the design and prices are fixed and the flows
            # solved again, to find what they truly earn.
            settings, design = settings.with_overtime(), logistics.open.value[arrays.is_candidate]
            logistics = Logistics(arrays, logistics.tree, design, confidence, pooled)
            fixed_prices = pricing.fixed(market, logistics, leader.prices.price.value)
            leader = replace(leader, logistics=logistics, prices=fixed_prices)
        with settings.monitored(progress) as settings:
            certificate = leader.solve(solver, replace(settings, scale=leader.money))
        bound = (
            None
            if certificate.bound is None or claimed is not None
            else certificate.bound * leader.money
        )
        certificate = replace(
            certificate,
            bound=bound,
            method=certificate.method if claimed is None else "McCormick envelopes, a heuristic",
        )
        if certificate.status == "infeasible":
            return ClosedLoopDesign(self, certificate, options, conflicts=conflicts(arrays))
        if not certificate.has_plan:
            return ClosedLoopDesign(self, certificate, options)
        return self._design(leader, certificate, options, claimed, started)

    def evaluate(
        self,
        design: Any,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | None = None,
        **options: Any,
    ) -> ClosedLoopDesign:
        """`optimize` for a given design, or the names of the contracts and new sites."""
        return self.optimize(risk, ambiguity, given=required_design(design), **options)

    def problem(
        self,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | None = None,
        *,
        confidence: float = 0.9,
        pooled: bool = False,
        foresight: bool = False,
        given: Any = None,
        prices: Any = None,
    ) -> tuple[cp.Problem, GameView]:
        """The game as a plain cvxpy problem for HiGHS or SCIP, and a view of its variables by name.

        The arguments are those of `optimize`. The rival is there as its KKT conditions, which make
        revenue a concave quadratic. Each square in it is approximated by a polyhedron.
        """
        leader = self._leader(risk, ambiguity, confidence, pooled, foresight, given, prices)
        require_resolvable(leader.money)
        model = plain_problem(leader.problem())
        in_money = cp.Maximize(leader.money * model.objective.expr)
        return anchored(cp.Problem(in_money, model.constraints), leader.view())

    def _leader(
        self,
        risk: RiskMeasure | None,
        ambiguity: Ambiguity | None,
        confidence: float,
        pooled: bool,
        foresight: bool,
        given: Any,
        prices: Any,
    ) -> LeaderProblem:
        """Check the arguments of `optimize`, and build the leader's problem from them."""
        arrays, measure = self._arrays, _monotone(risk)
        ambiguity_set = self._with_distances(as_ambiguity(ambiguity))
        confidence, pooled = confidence_level(confidence), flag("pooled", pooled)
        tree = ScenarioTree.of(arrays.works, flag("foresight", foresight))
        if given is not None:
            given = ClosedLoopDesign._opened(given, arrays.names[arrays.is_candidate], arrays.names)
        logistics = Logistics(arrays, tree, given, confidence, pooled)
        market = arrays.competition[tree.period]
        if prices is None:
            priced = pricing.exact(market, logistics)
        else:
            priced = pricing.fixed(market, logistics, self._prices(prices, tree))
        return LeaderProblem(logistics, priced, measure, ambiguity_set)

    def _design(
        self,
        leader: LeaderProblem,
        solved: Certificate,
        options: dict[str, Any],
        claimed: float | None,
        started: float,
    ) -> ClosedLoopDesign:
        """The result of a solved problem, with its objective recomputed from its tables."""
        fields = design_fields(leader.logistics, leader.prices.price.value)
        probability = self._arrays.probability
        scenarios = fields["scenarios"]
        value, scenarios["worst_probability"] = leader.risk.assess(
            scenarios.value.to_numpy(), probability, leader.ambiguity
        )
        certificate = certify(
            value,
            solved.bound,
            maximize=True,
            target=options["target_gap"],
            seconds=time.perf_counter() - started,
            method=solved.method,
            solver=solved.solver,
            unit=leader.risk.value_unit(
                leader.money, scenarios.value.to_numpy(), probability, leader.ambiguity
            ),
        )
        rival_profit = float(probability @ scenarios.rival)
        bilevel_certificate = BilevelCertificate.of(
            certificate,
            follower_objective=rival_profit,
            follower_gap=leader.prices.reply_gap(
                self._arrays.competition[leader.logistics.tree.period]
            ),
            # The rival's profit is strictly concave, so its best reply is unique and the
            # pessimistic objective equals the optimistic one.
            pessimistic_objective=value,
        )
        return ClosedLoopDesign(self, bilevel_certificate, options, claimed=claimed, **fields)

    def _with_distances(self, ambiguity: Ambiguity) -> Ambiguity:
        """`ambiguity` with distances between the scenarios, for a set that needs them.

        The distance is the number of pairs of supplier and period on which two scenarios differ.
        """
        works = self._arrays.works
        return ambiguity.over(lambda: (works[:, None] != works).sum(axis=(2, 3)))

    def _prices(self, prices: Any, tree: ScenarioTree) -> Array:
        """Check the user's table of prices, and return it as an array by tree node and market."""
        arrays, faults = self._arrays, Faults()
        if isinstance(prices, pd.DataFrame) and "rival_price" in prices:
            # This is the `markets` table of an earlier result, whose other columns do not apply.
            prices = prices[["scenario", "period", "market", "price"]]
        table, markets = (
            read_table(PRICES, prices, faults),
            arrays.names[arrays.with_role("market")],
        )
        faults.look_up(table, "market", markets, "a market")
        faults.look_up(table, "scenario", arrays.scenarios, "a scenario")
        last = tree.node.shape[1]
        faults.flag(table, table.period > last, "period", f"the demand table ends at period {last}")
        axes = {"scenario": arrays.scenarios, "period": np.arange(last) + 1, "market": markets}
        price = grid(table, table.price, axes)
        for scenario, period, market in np.argwhere(np.isnan(price))[:1]:
            when = f"period {period + 1} of {arrays.scenarios[scenario]!r}"
            faults.add("prices", None, "price", f"{markets[market]!r} has none in {when}")
        faults.raise_any()
        if not np.allclose(price, price[tree.scenario, tree.period][tree.node]):
            raise ValueError(
                "without foresight, scenarios must have the same prices until their outages differ"
            )
        return price[tree.scenario, tree.period]

    def _check(self, faults: Faults) -> None:
        self._arrays = ClosedLoopArrays.of(self._frames, faults)

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        arrays = self._arrays
        is_forward = np.isin(arrays.kind, ["purchase", "output", "delivery"])
        kind = np.select([is_forward, arrays.kind == "loan"], ["flow", "lent"], "return")
        origin, destination = arrays.names[arrays.origin], arrays.names[arrays.destination]
        legs = pd.DataFrame({"origin": origin, "destination": destination, "kind": kind})
        forward = {"supplier": 0, "plant": 1, "centre": 2, "market": 3}
        reverse = {"recycler": 1, "inspection": 2, "dump": 3}
        sites = diagram_sites(self.sites, forward | reverse)
        sites["lower"] = sites.role.isin(list(reverse))
        return sites, legs.drop_duplicates().assign(quantity=np.nan)


def _monotone(risk: Any) -> RiskMeasure:
    if risk is None:
        return Expectation()
    if not isinstance(risk, RiskMeasure):
        hint = f"; write risk.CVaR({risk}) for profit, or confidence={risk} for lost capacity"
        raise TypeError(
            f"risk must be a measure from robustsc.risk, not {risk!r}"
            + (hint if isinstance(risk, Real) else "")
        )
    if not risk.is_monotone:
        raise ValueError(
            f"{risk} can reward destroying profit; this game takes monotone measures only"
        )
    return risk


def _price_range(given: Any, market: Competition) -> tuple[float, float]:
    if given is None:
        return market.min_price.min(), market.max_price.max()
    ends = finite("price_range", given, 0)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise ValueError(f"price_range must be the lowest price and the highest, not {given!r}")
    return ends[0], ends[1]
