"""What a design tells its reader to do."""

import re
from dataclasses import dataclass, field

import pandas as pd

from robustsc.network import Design
from robustsc.network.data.tables import structure_of
from robustsc.report.pages.wording import amount, counted, joined, sentence
from robustsc.report.periods import likeliest_scenario

# If the names of the sites to open take more characters than this, the headline counts them instead
# of listing them.
_MOST_LETTERS = 70
# The most sites that the headline names for capacity, fortification or stock; more are counted.
_MOST_IN_PASSING = 3
# The verb for taking a candidate of each role. Any other role takes "open".
_VERBS = {"market": "enter", "supplier": "sign with"}


@dataclass(frozen=True)
class Step:
    """One kind of decision, such as which hubs to open, as the headline and a table show it.

    Attributes
    ----------
    clause
        A verb and its objects, for the headline.
    label, taken
        The heading of the table's row, and the choices that the design makes.
    passed
        For a yes-or-no decision, the options that the design declines; otherwise None.
    amounts
        For any other decision, each choice's quantity or size, under a name that is clear without
        the label, such as "Capacity at Lyon".
    """

    clause: tuple[str, list[str]]
    label: str
    taken: list[str]
    passed: list[str] | None = None
    amounts: dict[str, str] = field(default_factory=dict)


def steps(design: Design) -> list[Step]:
    kinds = _sites, _capacity, _lanes, _fortification, _emergency_stock, _inventory
    return [step for kind in kinds for step in kind(design)]


def headline(taken: list[Step], otherwise: str = "Run the network as it stands.") -> str:
    """The page's opening sentence, joining the steps' clauses; `otherwise` if there are none."""
    objects: dict[str, list[str]] = {}
    for verb, what in (step.clause for step in taken if step.taken):
        objects.setdefault(verb, []).extend(what)
    clauses = [f"{verb} {joined(what, len(what))}" for verb, what in objects.items()]
    if not clauses:
        return otherwise
    comma = ";" if any("," in clause for clause in clauses) else ","
    return sentence(f"{comma} ".join([*clauses[:-1], "and " * bool(clauses[1:]) + clauses[-1]]))


def spending(design: Design) -> float:
    """What the design pays in advance for sites, capacity and lanes."""
    lanes = design.lanes.fixed_cost.sum() if len(design.lanes) else 0
    return float(design.sites.fixed_cost.sum() + design.sites.capacity_cost.sum() + lanes)


def _are_short(names: list[str]) -> bool:
    return len(names) == 1 or len(", ".join(names)) <= _MOST_LETTERS


def _names_or_count(names: list[str]) -> list[str]:
    return names if len(names) <= _MOST_IN_PASSING else [counted(len(names), "site")]


def _how_many(names: list[str], noun: str) -> str:
    return counted(len(names), noun) if names else f"no {noun}"


def candidates(sites: pd.DataFrame) -> list[Step]:
    """For each role among the candidate `sites`, a `Step` that says which of them to open."""
    role_steps = []
    for role, group in sites.groupby(sites.role.str.split("+").str[0], sort=False):
        opened, closed = list(group.index[group.open]), list(group.index[~group.open])
        verb, noun = _VERBS.get(role, "open"), f"candidate {role}{' site' * (role == 'inspection')}"
        count = f"{len(opened) or 'none'} of {counted(len(group), noun)}"
        if len(group) == 1:
            count = f"{'the' if opened else 'no'} {noun}"
        elif not closed:
            count = f"{'both' if len(group) == 2 else f'all {len(group):,}'} {noun}s"
        clause = verb, opened if _are_short(opened) else [count]
        role_steps.append(Step(clause, f"{verb.capitalize()} {count}", opened, closed))
    return role_steps


def _sites(design: Design) -> list[Step]:
    return candidates(design.sites[structure_of(design.model).sites.status == "candidate"])


def _capacity(design: Design) -> list[Step]:
    sites = design.sites[(design.sites["size"] != "") | (design.sites.capacity_cost > 0)]
    sizes = {
        name: f"{size} ({amount(capacity)})" if size else amount(capacity)
        for name, size, capacity in sites[["size", "capacity"]].itertuples()
    }
    clause = "provide capacity at", _names_or_count(list(sites.index))
    return _quantities(clause, "Capacity", "Capacity at", sizes)


def _quantities(
    clause: tuple[str, list[str]], label: str, prefix: str, quantities: dict[str, str]
) -> list[Step]:
    """A list of one `Step` for amounts such as capacities, or an empty list if there are none.

    `quantities` maps each name to its amount as text. `prefix` goes before a name where it is shown
    without the row's `label`, as in "Capacity at Lyon".
    """
    taken = [f"{name}: {quantity}" for name, quantity in quantities.items()]
    amounts = {f"{prefix} {name}": quantity for name, quantity in quantities.items()}
    return [Step(clause, label, taken, amounts=amounts)] if quantities else []


def _lanes(design: Design) -> list[Step]:
    if not len(lanes := design.lanes):
        return []
    names = lanes.origin + " → " + lanes.destination
    names = names.where(lanes["mode"] == "", names + " by " + lanes["mode"])
    names = names.where(lanes["product"] == "", names + " (" + lanes["product"] + ")")
    # A free contract that is never used does not count as taken, since the solver signs it or not
    # arbitrarily. A contract for a pair of sites is not listed if one for a lane between them
    # implies it.
    is_taken = lanes.signed & ((lanes.fixed_cost > 0) | (lanes.mean_throughput > 0))
    pair = lanes.groupby(["origin", "destination"]).ngroup()
    is_implied = (lanes.scope == "pair") & pair.isin(pair[is_taken & (lanes.scope == "lane")])
    signed = list(names[is_taken & ~is_implied].unique())
    passed = list(names[~is_taken & ~names.isin(signed)].unique())
    what = f"the lane {signed[0]}" if len(signed) == 1 else counted(len(signed), "lane")
    return [Step(("sign", [what]), f"Sign {_how_many(signed, 'lane')}", signed, passed)]


def _fortification(design: Design) -> list[Step]:
    if "fortified" not in design.sites:
        return []
    sites = design.sites[structure_of(design.model).sites.can_be_fortified & design.sites.open]
    taken, passed = list(sites.index[sites.fortified]), list(sites.index[~sites.fortified])
    label = f"Fortify {_how_many(taken, 'site')}"
    return [Step(("fortify", _names_or_count(taken)), label, taken, passed)] if len(sites) else []


def _emergency_stock(design: Design) -> list[Step]:
    stocks = design.stocks[design.stocks.held > 0]
    # A stock is often named after its hub, which is then not said twice.
    held = {
        name if _mentions(name, hub) else f"{name} at {hub}": amount(quantity)
        for name, hub, quantity in stocks[["hub", "held"]].itertuples()
    }
    clause = "hold emergency stock at", _names_or_count(list(stocks.hub.unique()))
    return _quantities(clause, "Emergency stock", "Emergency stock:", held)


def _mentions(text: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def _inventory(design: Design) -> list[Step]:
    if not len(table := design.inventory):
        return []
    likeliest = table[table.scenario == likeliest_scenario(design)]
    peak: pd.Series = likeliest.groupby(["site", "product"], sort=False).quantity.max()
    peak = peak[peak > 1e-6 * structure_of(design.model).quantity_unit]
    held = {
        f"{product} at {site}" if product else site: amount(most)
        for (site, product), most in peak.sort_values(ascending=False).items()
    }
    what = f"up to {amount(peak.iloc[0])} units" if len(peak) == 1 else "stock"
    clause = f"hold {what} at", _names_or_count(list(peak.index.unique("site")))
    return _quantities(clause, "Stock at its peak, in the likeliest scenario", "Peak stock:", held)
