"""`ClosedLoop`: a leader designs a closed loop and sets prices, and a rival replies."""

import time
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustsc import bilevel
from robustsc._checks import Array, confidence_level, finite, one_of
from robustsc.ambiguity import KNOWN, Ambiguity, as_ambiguity
from robustsc.games.arguments import flag, progress_flag, required_design, solver_name
from robustsc.games.closed_loop import pricing
from robustsc.games.closed_loop.design import ClosedLoopDesign, design_fields
from robustsc.games.closed_loop.diagnosis import conflicts
from robustsc.games.closed_loop.logistics import Logistics
from robustsc.games.closed_loop.loop import Loop, Tree
from robustsc.games.closed_loop.plan import Plan
from robustsc.games.closed_loop.rival import Competition
from robustsc.games.closed_loop.schema import SCHEMA
from robustsc.games.common import PERIOD, grid, nodes, opened
from robustsc.risk import Expectation, RiskMeasure
from robustsc.solvers.certificate import DEFAULT_GAP, BilevelCertificate, Certificate, certify
from robustsc.solvers.highs import LEAN_SEARCH
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching
from robustsc.tables import Dataset
from robustsc.tables.dataset import read_table
from robustsc.tables.faults import Faults
from robustsc.tables.schema import Column, Table, text

_PRICES = Table(
    "prices",
    "The leader's prices. An empty label stands for all.",
    (Column("price", "", required=True), text("market", ""), PERIOD, text("scenario", "")),
    required=True,
    key=("market", "period", "scenario"),
)
# The paper leaves its M unstated. This one is for slacks and multipliers that are near one.
_BIG_M = 50


class ClosedLoop(Dataset):
    """A closed-loop supply chain that competes on price (Ghomi-Avili et al., 2018).

    The leader signs contracts, opens centres and inspection sites, and sets a price for each
    market, period and scenario. A rival with limited capacity then sets its own.
    `ClosedLoop.schema` lists the tables.
    """

    schema = SCHEMA

    def optimize(
        self,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | None = None,
        *,
        confidence: float = 0.9,
        pooled: bool = False,
        foresight: bool = True,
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
            Over the scenarios; the measure must be monotone.
        confidence
            That of the CVaR of the capacity which existing centres lose.
        pooled
            False is the paper's limit for each centre. True asks instead that the idle capacity of
            new centres cover the CVaR of all that the existing ones fail to ship, which is a cone.
        foresight
            True, as in the paper, lets decisions use an outage before it happens.
        given
            A design, the path of a saved one, or the names of the contracts and new sites.
        prices
            A table of price, market, period and scenario, to be kept. Sales may then be lost.
        method
            `exact`, which `auto` takes; or `mccormick` for the paper's envelopes over `price_range`
            with big-M KKT conditions. That is a heuristic: the result is what its design and prices
            truly earn.
        price_range
            The lowest and highest price of the envelopes; by default, those of all markets.
        gap, time_limit, solver, progress
            As for `robustsc.solve`.
        """
        started = time.perf_counter()
        settings = Settings.starting_now(time_limit, gap, options={"HIGHS": LEAN_SEARCH})
        loop, risk, plausible = self._loop, _monotone(risk), self._measured(as_ambiguity(ambiguity))
        confidence, solver = confidence_level(confidence), solver_name(solver)
        pooled, foresight = flag("pooled", pooled), flag("foresight", foresight)
        progress = progress_flag(progress)
        one_of("method", method, ("auto", "exact", "mccormick"))
        if price_range is not None and method != "mccormick":
            raise ValueError("price_range is for the method mccormick; demand has min_price")
        tree = Tree.of(loop, foresight)
        market = loop.competition[tree.period]
        design = (
            None
            if given is None
            else opened(given, ClosedLoopDesign, loop.names[loop.is_candidate], loop.names)
        )
        price = None if prices is None else self._prices(prices, tree)
        asked = {
            "risk": repr(risk),
            "ambiguity": None if plausible is KNOWN else repr(plausible),
            "confidence": confidence,
            "pooled": pooled,
            "foresight": foresight,
            "target_gap": settings.gap,
        }
        logistics, claimed = Logistics(loop, tree, design, confidence, pooled), None
        if method == "mccormick":
            if price is not None:
                raise ValueError(
                    "at given prices there is no product for McCormick envelopes to relax"
                )
            low, high = _price_range(price_range, market)
            plan = Plan(logistics, pricing.enveloped(market, logistics, low, high), risk, plausible)
            assert plan.prices.rival is not None
            found: Certificate = bilevel.solve(
                plan.problem(),
                plan.prices.rival,
                follower_variables=plan.prices.rival_variables,
                big_m=_BIG_M,
                gap=gap,
                time_limit=time_limit,
                solver=solver,
                progress=progress,
            )
            if found.objective is None:
                return ClosedLoopDesign(self, found, asked)
            claimed, price, settings = (
                found.objective * plan.money,
                plan.prices.price.value,
                settings.unhurried(),
            )
            logistics = Logistics(
                loop, tree, logistics.open.value[loop.is_candidate], confidence, pooled
            )
        priced = (
            pricing.exact(market, logistics)
            if price is None
            else pricing.fixed(market, logistics, price)
        )
        plan = Plan(logistics, priced, risk, plausible)
        with watching(progress) as watch:
            found = plan.solve(solver, replace(settings, watch=watch, scale=plan.money))
        bound = None if found.bound is None or claimed is not None else found.bound * plan.money
        found = replace(
            found,
            bound=bound,
            method=found.method if claimed is None else "McCormick envelopes, a heuristic",
        )
        if found.status == "infeasible":
            return ClosedLoopDesign(self, found, asked, conflicts=conflicts(loop))
        if not found.has_plan:
            return ClosedLoopDesign(self, found, asked)
        return self._design(plan, found, asked, claimed, started)

    def evaluate(
        self,
        design: Any,
        risk: RiskMeasure | None = None,
        ambiguity: Ambiguity | None = None,
        **options: Any,
    ) -> ClosedLoopDesign:
        """`optimize` for a given design, or the names of the contracts and new sites."""
        return self.optimize(risk, ambiguity, given=required_design(design), **options)

    def _design(
        self,
        plan: Plan,
        found: Certificate,
        asked: dict[str, Any],
        claimed: float | None,
        started: float,
    ) -> ClosedLoopDesign:
        fields, probability = (
            design_fields(plan.logistics, plan.prices.price.value),
            self._loop.probability,
        )
        scenarios = fields["scenarios"]
        value, scenarios["worst_probability"] = plan.risk.assess(
            scenarios.value.to_numpy(), probability, plan.ambiguity
        )
        certificate = certify(
            value,
            found.bound,
            maximize=True,
            target=asked["target_gap"],
            seconds=time.perf_counter() - started,
            method=found.method,
            solver=found.solver,
            unit=plan.money,
        )
        rival = float(probability @ scenarios.rival)
        checked = BilevelCertificate._of(
            certificate,
            follower_objective=rival,
            follower_gap=plan.prices.reply_gap(self._loop.competition[plan.logistics.tree.period]),
            # The rival's profit is strictly concave, so it has no ties.
            pessimistic_objective=value,
        )
        return ClosedLoopDesign(self, checked, asked, claimed=claimed, **fields)

    def _measured(self, ambiguity: Ambiguity) -> Ambiguity:
        """The distance of two scenarios counts the suppliers and periods on which they differ."""
        works = self._loop.works
        return ambiguity.over(lambda: (works[:, None] != works).sum(axis=(2, 3)))

    def _prices(self, prices: Any, tree: Tree) -> Array:
        loop, faults = self._loop, Faults()
        if isinstance(prices, pd.DataFrame) and "rival_price" in prices:
            prices = prices[["scenario", "period", "market", "price"]]
        table, markets = read_table(_PRICES, prices, faults), loop.names[loop.having("market")]
        faults.look_up(table, "market", markets, "a market")
        faults.look_up(table, "scenario", loop.scenarios, "a scenario")
        last = tree.node.shape[1]
        faults.flag(table, table.period > last, "period", f"the demand table ends at period {last}")
        price = grid(
            table,
            table.price,
            {
                "scenario": loop.scenarios,
                "period": np.arange(tree.node.shape[1]) + 1,
                "market": markets,
            },
        )
        for scenario, period, market in np.argwhere(np.isnan(price))[:1]:
            faults.add(
                "prices",
                None,
                "price",
                f"{markets[market]!r} has none in period {period + 1} of "
                f"{loop.scenarios[scenario]!r}",
            )
        faults.raise_any()
        if not np.allclose(price, price[tree.scenario, tree.period][tree.node]):
            raise ValueError(
                "without foresight, scenarios must have the same prices until their outages differ"
            )
        return price[tree.scenario, tree.period]

    def _check(self, faults: Faults) -> None:
        self._loop = Loop.of(self._frames, faults)

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        loop = self._loop
        kind = np.select(
            [np.isin(loop.kind, ["purchase", "output", "delivery"]), loop.kind == "loan"],
            ["flow", "lent"],
            "return",
        )
        legs = pd.DataFrame(
            {
                "origin": loop.names[loop.origin],
                "destination": loop.names[loop.destination],
                "kind": kind,
            }
        )
        layers = {
            "supplier": 0,
            "plant": 1,
            "centre": 2,
            "market": 3,
            "recycler": 1,
            "inspection": 2,
            "dump": 3,
        }
        sites = nodes(self.sites, layers)
        sites["lower"] = sites.role.isin(["recycler", "inspection", "dump"])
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
