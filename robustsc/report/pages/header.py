"""How a page names its network and design, and states their premises in a planner's words.

The premises are what was asked of a design beside its aim, such as ambiguity sets and requirements.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

from robustsc.network import Network
from robustsc.network.data.tables import structure_of
from robustsc.report.pages.wording import (
    Term,
    aim,
    counted,
    joined,
    sentence,
    share,
    spelled,
    terms,
)
from robustsc.results import Result
from robustsc.tables.dataset import Dataset, source_of

# The words for each strategy that the requirement `Without` can forbid.
_STRATEGIES = {
    "stock": "emergency stock",
    "pooling": "stock shared between hubs",
    "reserve": "spare capacity",
    "substitution": "other routes",
}


def premises(settings: Mapping[str, Any]) -> list[str]:
    """A sentence for each assumption or requirement in a result's `settings`."""
    lines = []
    if set_text := settings.get("ambiguity"):
        allowed = joined(map(_probabilities, terms(set_text)))
        lines.append(
            f"the scenarios' probabilities are in doubt, so the worst are taken: {allowed}"
        )
    if set_text := settings.get("demand"):
        allowed = joined(map(_distributions, terms(set_text)))
        lines.append(f"in each scenario, demand with samples has the worst distribution {allowed}")
    uncertainty = settings.get("uncertainty") or ""
    if failing := re.match(r"any (\d+) failing", uncertainty):
        lines.append(f"any {counted(int(failing[1]), 'site')} may fail, each at the worst time")
    if region := uncertainty.partition("demand in ")[2]:
        lines += dict.fromkeys(map(_demands, terms(region.replace(") & ", "), "))))
    if settings.get("samples"):
        lines.append(
            "every single failure and the likeliest combinations are listed, and the rest drawn"
        )
    if settings.get("risk_over") == "disruptions":
        lines.append("the measure of risk takes each scenario at its average over demand")
    if settings.get("foresight"):
        lines.append("each scenario's whole course is known from the first period")
    if settings.get("require"):
        lines += map(_required, terms(settings["require"]))
    return list(map(sentence, lines))


def _phrase(term: Term, phrases: Mapping[str, Callable[[], str]], otherwise: str) -> str:
    """The words for `term`, a parsed setting such as `Box(radius=0.1)`, by its class's name.

    A class that `phrases` lacks, such as a user's own, is spelled out after the words `otherwise`.
    """
    try:
        return phrases[term[0]]()
    except (KeyError, ValueError):
        return f"{otherwise} {spelled(term)}"


def _probabilities(term: Term) -> str:
    """An ambiguity set of scenario probabilities, in words."""
    arguments = term[1]

    def points(name: str) -> str:
        try:
            most = 100 * float(arguments.get(name) or arguments["radius"])
        except (KeyError, ValueError):
            return "as much as was set"
        return f"up to {counted(most, 'percentage point')}"

    def radius() -> str:
        return f"up to {_number(arguments['radius'])}"

    def each() -> str:
        if points("lower") == points("upper"):
            return f"each may be off by {points('lower')}"
        return f"each may fall by {points('lower')} or rise by {points('upper')}"

    phrases: dict[str, Callable[[], str]] = {
        "Box": each,
        "Ellipsoid": lambda: (
            f"together they may be off by {points('radius')}, as the root of the sum of "
            "the squared errors"
        ),
        "TotalVariation": lambda: f"{points('radius')} may move from some scenarios to others",
        "ChiSquared": lambda: (
            f"they may differ from those given by {radius()}, as the chi-squared test measures it"
        ),
        "KullbackLeibler": lambda: (
            f"they may differ from those given by {radius()} in relative entropy"
        ),
        "Wasserstein": lambda: (
            f"probability may move between scenarios by a mean distance of {radius()}, so it "
            "moves most easily between similar ones"
        ),
    }
    return _phrase(term, phrases, "they lie in the set")


def _distributions(term: Term) -> str:
    """An ambiguity set of demand distributions, in words."""
    arguments = term[1]
    mean = "the mean that was set" if "mean" in arguments else "their mean"
    is_set = any(
        arguments.get(name, "'samples'") != "'samples'"
        for name in ("mad", "variance", "covariance")
    )
    phrases: dict[str, Callable[[], str]] = {
        "WassersteinBall": lambda: (
            f"that comes of moving them by at most {counted(float(arguments['radius']), 'unit')} "
            "on average"
        ),
        "Moments": lambda: (
            f"with {mean}, and at most {'the spread that was set' if is_set else 'their spread'}"
        ),
    }
    return _phrase(term, phrases, "in the set")


def _demands(term: Term) -> str:
    """An uncertainty set of demands, in words."""
    anywhere = "each demand may lie anywhere in its range"
    phrases: dict[str, Callable[[], str]] = {
        "Box": lambda: anywhere,
        "Budget": lambda: (
            f"{anywhere}, but together they stray no more than if "
            f"{_number(term[1]['gamma'])} of them went to an end of it"
        ),
        "Polyhedron": lambda: "the demands may be any that keep to the limits that were set",
    }
    return _phrase(term, phrases, "demand may lie anywhere in the set")


def _required(term: Term) -> str:
    """A requirement on the design, in words."""
    arguments = term[1]

    def open_sites() -> str:
        least, most = float(arguments["least"]), arguments["most"]
        limits = [f"at least {least:,g}"] * (least > 0 or most == "None")
        limits += [f"at most {_number(most)}"] if most != "None" else []
        return f"the open {arguments['role'][1:-1]}s number {' and '.join(limits)}"

    def without() -> str:
        unused = [_STRATEGIES[name] for name in re.findall(r"\w+", arguments["strategies"])]
        return f"the design does without {joined(unused)}"

    def floor() -> str:
        if arguments["floor"].startswith("{"):
            return "some scenarios reach at least the profit that was set for each"
        return f"each scenario earns at least {_number(arguments['floor'])}"

    phrases: dict[str, Callable[[], str]] = {
        "Spending": lambda: f"at most {_number(arguments['limit'])} is spent in advance",
        "Shortfall": lambda: (
            f"no delivery falls short of peak demand by more than {_number(arguments['limit'])}"
        ),
        "LeadTime": lambda: f"no delivery takes longer than {_number(arguments['limit'])}",
        "PRobust": lambda: f"each scenario reaches {share(float(arguments['p']))} of its own best",
        "ProfitFloor": floor,
        "OpenSites": open_sites,
        "Without": without,
        "Custom": lambda: "constraints of your own hold",
    }
    return _phrase(term, phrases, "the design meets the requirement")


def _number(text: str) -> str:
    return f"{float(text):,.10g}"


def network_name(model: Dataset, fingerprint: str) -> str:
    """The name of the model's file or folder or, without one, the start of its fingerprint."""
    return source_of(model) or f"unnamed, {fingerprint[:8]}"


def network_size(model: Dataset) -> str:
    periods = len(structure_of(model).periods) if isinstance(model, Network) else 1
    return counted(len(model.sites), "site") + f", {periods:,} periods" * (periods > 1)


def design_name(result: Result[Any], purpose: str = "") -> str:
    """A description of a design by what it was made for, or "given" if it was not optimised.

    A game passes its aim as `purpose`. A network's aim follows from the result's settings.
    """
    if result.settings.get("given"):
        return "given"
    return f"made for {purpose or _purpose(result.model, result.settings)}"


def tested_name(network: Network, attrs: Mapping[str, Any]) -> str:
    """A description of the design that a stress test or exposure analysis was run on.

    `attrs` is the `DataFrame.attrs` of the analysis's table. A table that was read back from a file
    has none, and its design is then "not recorded".
    """
    if "design" not in attrs:
        return "not recorded"
    if (origin := attrs["design"]) is None:
        return "none, so every site and lane may be used"
    settings, opens = origin["settings"], origin["opens"]
    about = f"given, opening {'no candidate' if opens == 'none' else opens}"
    if settings and not settings.get("given"):
        about = f"made for {_purpose(network, settings)}"
    return f"“{origin['name']}”, {about}" if origin["name"] else about


def _purpose(network: Network, settings: Mapping[str, Any]) -> str:
    return aim("profit" if structure_of(network).sign > 0 else "cost", settings)
