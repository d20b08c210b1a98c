"""How a page names the network and the design that it is about."""

from collections.abc import Mapping
from typing import Any

from robustsc.network import Network
from robustsc.network.data.tables import structure_of
from robustsc.report.words import aim, counted
from robustsc.results import Result
from robustsc.tables.dataset import Dataset, source_of


def network_name(model: Dataset, fingerprint: str) -> str:
    """Tables that came from no file go by the start of their fingerprint."""
    return source_of(model) or f"unnamed, {fingerprint[:8]}"


def network_size(model: Dataset) -> str:
    periods = len(structure_of(model).periods) if isinstance(model, Network) else 1
    return counted(len(model.sites), "site") + f", {periods:,} periods" * (periods > 1)


def design_name(result: Result[Any], purpose: str = "") -> str:
    """`purpose` is a game's aim. That of a network's design follows from its settings."""
    if result.settings.get("given"):
        return "given"
    return f"made for {purpose or _purpose(result.model, result.settings)}"


def tested_name(network: Network, attrs: Mapping[str, Any]) -> str:
    """`attrs` are those of an analysis's table. One that was read back from a file has none."""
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
