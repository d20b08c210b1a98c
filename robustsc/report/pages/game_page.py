"""The parts of a game's report. Each game has a function that fills a `Story` with its content."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from robustsc.games import ClosedLoopDesign, OpportunisticDesign, ResellersDesign
from robustsc.games.design import GameDesign
from robustsc.report.pages import charts, decision, findings
from robustsc.report.pages.decision import Step
from robustsc.report.pages.findings import Finding
from robustsc.report.pages.flow_map import game_map
from robustsc.report.pages.header import premises
from robustsc.report.pages.scenarios import ScenarioList
from robustsc.report.pages.wording import aim, amount, amounts, share

TITLES: dict[type, str] = {
    OpportunisticDesign: "A chain of partners",
    ResellersDesign: "A producer and its resellers",
    ClosedLoopDesign: "A closed loop and its rival",
}
# The sentence that a page shows for each `split`, the option that says who decides what. The
# default, `bilevel` (a leader and a follower), needs none.
_SPLITS = {
    "central": "One planner decides everything, so nobody's own interest stands in the way.",
    "stated": "The retailers first settle who sells how much, and the chain is built for that.",
    "resellers": "The resellers decide everything, for their own profit.",
}


@dataclass(frozen=True)
class Listing:
    """A section with one table of text. The name of its index is the first heading."""

    anchor: str
    title: str
    about: str
    table: pd.DataFrame


@dataclass(frozen=True)
class Story:
    """The content of a game's page.

    Attributes
    ----------
    figures
        The headline numbers as text, by caption.
    aim
        What the objective measures, in words.
    follower
        Who replies to the leader, as in "the rival".
    premises
        A sentence for each assumption.
    profits
        By the name of each side: its profit in each scenario.
    """

    headline: str
    figures: dict[str, str]
    aim: str
    follower: str
    findings: list[Finding | None]
    listings: list[Listing]
    premises: list[str]
    steps: list[Step] = field(default_factory=list)
    profits: dict[str, pd.Series] = field(default_factory=dict)


def game_parts(result: GameDesign) -> dict[str, Any]:
    """The values that the template `game.html` reads, by name."""
    parts: dict[str, Any] = {}
    if isinstance(result, OpportunisticDesign):
        story, scenarios = _opportunistic(result), None
    else:
        assert isinstance(result, ResellersDesign | ClosedLoopDesign)
        scenarios = ScenarioList.of_game(result)
        if isinstance(result, ResellersDesign):
            story = _resellers(result, scenarios)
        else:
            story = _closed_loop(result, scenarios)
        outcomes = charts.OutcomeDistribution.of(
            scenarios.gain, scenarios.probability, result.sense
        )
        parts["distribution"] = charts.distribution({"": outcomes}, result.sense)
    if split := _SPLITS.get(result.settings.get("split", "")):
        story = replace(story, premises=[split, *story.premises])
    return parts | {
        "story": story,
        "findings": findings.leading(story.findings),
        "network": game_map(result, scenarios),
        "scenarios": scenarios,
    }


def _opportunistic(chain: OpportunisticDesign) -> Story:
    demand, delivered, settings = chain.demand or 0.0, chain.delivered or 0.0, chain.settings
    partners = chain.model.sites.set_index("site").loc[chain.open]
    capacity, costs = partners.capacity.fillna(float("inf")), chain.costs.cost
    met, tail = delivered / demand if demand else 1.0, share(1 - settings["confidence"])
    samples = "Demand and the retailers' costs are the means of their observations."
    if settings["confidence"]:
        end = "lowest" if settings["demand_tail"] == "lower" else "highest"
        samples = (
            f"Demand is the mean of its {end} {tail} of observations, and each retailer's costs "
            f"the means of their highest {tail}."
        )
    narrowest = Finding(
        f"{capacity.idxmin()} is the narrowest partner.",
        f"It can handle {amount(capacity.min())} units, and {amount(delivered)} pass through it.",
        "partners",
    )
    by_partner = {
        "Echelon": partners.echelon.map(amount),
        "Cost of a unit": amounts(partners.unit_cost.fillna(0)),
        "Capacity": capacity.map(amount),
    }
    by_kind = {"Cost": costs.map(amount), "Share": (costs / (costs.sum() or 1)).map(share)}
    by_retailer = {
        "Delivering": amounts(chain.retailers.delivery_cost),
        "Backordering": amounts(chain.retailers.backorder_cost),
    }
    return Story(
        f"Form the chain {' → '.join(chain.open)}.",
        {
            "cost": amount(costs.sum()),
            "units delivered": amount(delivered),
            "of demand met": share(met),
            "for alliances": amount(costs["alliances"]),
        },
        "the cost of the whole chain",
        "the retailer",
        [
            _retailers_choice(chain, met, capacity),
            _cost_of_decentralising(chain),
            findings.largest_cost(-costs),
            narrowest if capacity.min() < float("inf") else None,
        ],
        [
            Listing("partners", "The partners", "", _table("Partner", by_partner)),
            Listing("money", "Costs", "", _table("For", by_kind).rename(index=str.capitalize)),
            Listing(
                "retailers",
                "What a unit costs each retailer",
                "Where backordering is the cheaper, it would rather deliver as little as it may.",
                _table("Retailer", by_retailer),
            ),
        ],
        [
            samples,
            f"At least {share(chain.model.parameters.min_fill_rate[0])} of demand is delivered.",
        ],
    )


def _retailers_choice(chain: OpportunisticDesign, met: float, capacity: pd.Series) -> Finding:
    """The finding on how much the retailer delivers, and why. `met` is its fill rate."""
    retailer = chain.open[-1]
    unit_costs = chain.retailers.loc[retailer]
    if met > 1 - 1e-9:
        lead = f"{retailer} delivers all that is demanded."
    elif met <= chain.model.parameters.min_fill_rate[0] + 1e-9:
        lead = f"{retailer} delivers only the least that it must, which is {share(met)} of demand."
    else:
        lead = (
            f"{retailer} delivers {share(met)} of demand, all that {capacity.idxmin()} can handle."
        )
    detail = (
        f"Delivering a unit costs it {amount(unit_costs.delivery_cost)}, and backordering one "
        f"{amount(unit_costs.backorder_cost)}."
    )
    return Finding(lead, detail, "retailers")


def _cost_of_decentralising(chain: OpportunisticDesign) -> Finding | None:
    """The finding on what the same chain would save if the leader chose the volume too."""
    tail, cost = chain.settings["demand_tail"], chain.costs.cost.sum()
    central = chain.model.evaluate(
        chain.open, chain.settings["confidence"], demand_tail=tail, split="central"
    )
    if not central.certificate.has_plan or (saved := cost - central.costs.cost.sum()) < 1e-6 * cost:
        return None
    return Finding(
        f"Leaving the volume to the retailer costs {amount(saved)}.",
        f"For this chain as a whole, {amount(central.delivered)} units would be best.",
        "money",
    )


def _resellers(design: ResellersDesign, scenario_list: ScenarioList) -> Story:
    scenarios, role, flows = design.scenarios, design.sites.role, design.flows
    resellers_decide = design.settings["split"] == "resellers"
    bought = flows[flows.destination.map(role) == "reseller"]
    expected = bought.quantity * bought.scenario.map(scenarios.probability)
    outside = expected * (bought.origin.map(role) == "supplier")
    units, external = (each.groupby(bought.destination).sum() for each in (expected, outside))
    steps = decision.candidates(design.sites[design.sites.candidate])
    by_reseller = {
        "Units bought": units.map(amount),
        "From outside": external.map(amount),
        "Share": (external / units).map(share),
    }
    order = external.sort_values(ascending=False, kind="stable").index
    valued = design.designs.dropna().drop_duplicates("open", keep="last")
    valued = valued.set_index(valued.open.replace("", "None"))
    valued = valued.sort_values("resellers" if resellers_decide else "producer", ascending=False)
    prices = design.prices.set_index(design.prices.reseller + ", " + design.prices["product"]).price
    commission = share(design.model.parameters.commission[0])
    return Story(
        decision.headline(steps, "Open no new centre."),
        {
            "the producer's expected profit": amount(design.producer or 0),
            "the resellers' expected profit": amount(design.resellers or 0),
            "of sales are the producer's goods": share(1 - external.sum() / (units.sum() or 1)),
            "committed in advance": amount(_fixed_costs(design)),
        },
        "the resellers' expected profit" if resellers_decide else "the producer's expected profit",
        "the resellers",
        [
            _bought_outside(external, units),
            _ties(design),
            findings.bad_scenario(scenario_list, "profit"),
            _runner_up(design, valued["resellers" if resellers_decide else "producer"]),
        ],
        [
            Listing(
                "markets",
                "Where the resellers buy",
                "On average, over all products and periods.",
                _table("Reseller", pd.DataFrame(by_reseller).loc[order]),
            ),
            Listing(
                "designs",
                "The choices that were valued",
                "Each side's expected profit, best first.",
                _table("New centres", valued[["producer", "resellers"]].map(amount)),
            ),
            Listing(
                "prices", "Prices", "", _table("Reseller, product", {"Price": amounts(prices)})
            ),
        ],
        [
            f"The resellers keep {commission} of the price of the producer's goods.",
            *premises(design.settings),
        ],
        steps,
        {"Producer": scenarios.producer, "Resellers": scenarios.resellers},
    )


def _bought_outside(external: pd.Series, units: pd.Series) -> Finding:
    if external.sum() <= 1e-6 * units.sum():
        return Finding("The resellers buy only from the producer.", "", "markets")
    return Finding(
        f"The resellers buy {share(external.sum() / units.sum())} of their goods outside.",
        f"{external.idxmax()} buys the most there: {amount(external.max())} units on average.",
        "markets",
    )


def _ties(design: ResellersDesign) -> Finding | None:
    """The finding on the gap between the producer's optimistic and pessimistic profits.

    The resellers may have several equally good replies, and could pick the producer's worst.
    """
    pessimistic, value = (
        getattr(design.certificate, "pessimistic_objective", None),
        design.producer or 0,
    )
    if pessimistic is None or value - pessimistic <= 1e-4 * abs(value):
        return None
    return Finding(
        f"Up to {amount(value - pessimistic)} of the profit rests on the resellers' goodwill.",
        "They have other orders that earn them just as much, and the worst of those would leave "
        f"the producer {amount(pessimistic)}.",
        "assumed",
    )


def _runner_up(design: ResellersDesign, values: pd.Series) -> Finding | None:
    """The finding on the best other design. `values` holds each design's profit, best first."""
    chosen = ", ".join(design.sites.index[design.sites.open & design.sites.candidate]) or "None"
    if chosen not in values.index or not len(others := values.drop(chosen)):
        return None
    choice = "no new centre" if others.index[0] == "None" else others.index[0]
    return Finding(
        f"Of the other choices that were valued, the best is to open {choice}.",
        f"It earns {amount(others.iloc[0])}, against {amount(values[chosen])}.",
        "designs",
    )


def _closed_loop(design: ClosedLoopDesign, scenario_list: ScenarioList) -> Story:
    scenarios, markets, settings = design.scenarios, design.markets, design.settings
    chance = markets.scenario.map(scenarios.probability)
    sold = markets[["sales", "rival_sales"]].mul(chance, axis=0)
    sold["income"] = sold.sales * markets.price
    sold["rival_income"] = sold.rival_sales * markets.rival_price
    total, steps = sold.sum(), decision.candidates(design.sites[design.sites.candidate])

    def trade(by: str) -> pd.DataFrame:
        sums = sold.groupby(markets[by], sort=False).sum()
        columns = {
            "Price": amounts(sums.income / sums.sales),
            "Rival's price": amounts(sums.rival_income / sums.rival_sales),
            "Units": sums.sales.map(amount),
            "Market share": (sums.sales / (sums.sales + sums.rival_sales)).map(share),
        }
        return _table(by.capitalize(), columns)

    loss = f"their mean loss in the worst {share(1 - settings['confidence'])} of cases"
    assumed = [
        f"Idle capacity at new centres covers what the existing ones fail to ship, at {loss}."
        if settings["pooled"]
        else f"Each existing centre is planned at its capacity less {loss.replace('their', 'its')}."
    ]
    about = "Prices are means over what is sold, in all scenarios."
    return Story(
        decision.headline(steps, "Sign no contract, and open no new site."),
        {
            "expected profit": amount(scenarios.probability @ scenarios.value),
            "profit at worst": amount(scenarios.value.min()),
            "of the market": share(total.sales / ((total.sales + total.rival_sales) or 1)),
            "committed in advance": amount(_fixed_costs(design)),
        },
        aim("profit", settings),
        "the rival",
        [
            _claimed_profit(design),
            _prices(total, scenarios.probability @ scenarios.rival),
            findings.bad_scenario(scenario_list, "profit"),
            _recovered(design),
        ],
        [
            Listing("markets", "Prices and sales in each market", about, trade("market")),
            Listing("periods", "Prices and sales in each period", "", trade("period")),
        ],
        premises(settings) + assumed,
        steps,
        {"Profit": scenarios.value, "Rival": scenarios.rival},
    )


def _claimed_profit(design: ClosedLoopDesign) -> Finding | None:
    if design.claimed is None:
        return None
    return Finding(
        f"This method books a profit of {amount(design.claimed)}.",
        f"Its decisions truly earn {amount(design.certificate.objective or 0)}, which is what this "
        "page shows.",
        "assumed",
    )


def _prices(total: pd.Series, rivals_profit: float) -> Finding:
    if total.sales <= 1e-6 * total.rival_sales:
        return Finding("Nothing is worth selling.", "The rival has the market.", "markets")
    reply = "The rival then sells nothing."
    if total.rival_sales > 1e-6 * total.sales:
        price = amount(total.rival_income / total.rival_sales)
        reply = f"The rival's best reply is {price}, and earns it {amount(rivals_profit)}."
    return Finding(f"Sell at {amount(total.income / total.sales)} on average.", reply, "markets")


def _recovered(design: ClosedLoopDesign) -> Finding | None:
    """The finding on the share of materials that comes from returns, by reuse or recycling."""
    flows = design.flows
    expected = flows.quantity * flows.scenario.map(design.scenarios.probability)
    units = expected.groupby(flows.kind).sum()
    if not (reused := units.get("reuse", 0) + units.get("recycled", 0)):
        return None
    return Finding(
        f"Returns give {share(reused / (reused + units.get('purchase', 0)))} of the materials.",
        f"On average, {amount(units.get('return', 0))} products come back.",
        "map",
    )


def _fixed_costs(design: GameDesign) -> float:
    return float(design.model.sites.set_index("site").fixed_cost[design.open].sum())


def _table(first_heading: str, columns: Any) -> pd.DataFrame:
    return pd.DataFrame(columns).rename(columns=str.capitalize).rename_axis(first_heading)
