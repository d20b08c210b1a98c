"""A design that is given, as a result, a list of names or a table."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc._describe import listed
from robustsc.network.data.contracts import KEY
from robustsc.network.data.form import Choice
from robustsc.network.data.schema import SITES
from robustsc.network.data.sites import SIZES_JOINED, Sites
from robustsc.network.data.structure import Structure
from robustsc.network.result.design import Design
from robustsc.results import require_plan
from robustsc.tables import Column, Table
from robustsc.tables.dataset import read_table
from robustsc.tables.faults import Faults
from robustsc.tables.stored import read_json

_YES, _NO = ("true", "1", "y", "x"), ("false", "0", "n")
_CHOSEN = ["open", "size", "capacity", "fortified"]
DESIGN = Table(
    "design",
    "A design written by hand. A candidate that it leaves out is closed; a size, capacity, stock "
    "or fortification that it leaves out is optimised, and so are the lanes to sign.",
    (
        Column("site", "A site, or a stock.", "text", True, synonyms=("name", "facility", "stock")),
        Column(
            "open",
            "Where no row says `yes`, empty means `yes`.",
            "text",
            choices={"yes": (*_YES, "open"), "no": (*_NO, "closed")},
            synonyms=("status",),
        ),
        Column("size", "One of the site's sizes, or several as in `small + large`.", "text"),
        Column(
            "capacity",
            "The capacity bought, or the stock held.",
            unlimited=True,
            synonyms=("held",),
        ),
        Column(
            "fortified",
            "For a site with a `fortify_cost`.",
            "text",
            choices={"yes": _YES, "no": _NO},
        ),
    ),
    required=True,
    key=("site",),
    # A design may be written in a copy of the sites, or of a result's table of them.
    remarks=(*(column.name for column in SITES.columns), "mean_throughput", "peak_throughput"),
)

Given: TypeAlias = Design | pd.DataFrame | Iterable[str] | str | Path


def loaded(given: Given) -> Given:
    """A saved design as a `Design`, and names as a list that can be read twice."""
    if isinstance(given, str | Path):
        is_saved = Path(given).is_dir() or Path(given).suffix == ".json"
        return Design.load(given) if is_saved else given
    return given if isinstance(given, Design | pd.DataFrame) else list(given)


def origin_of(given: Given, choice: Choice, structure: Structure) -> dict[str, Any]:
    """What lets a report name a design: its file, its settings and the candidates it opens."""
    path, settings = Path(given) if isinstance(given, str | Path) else None, None
    if isinstance(given, Design):
        settings = dict(given.settings)
    elif path and (path.is_dir() or path.suffix == ".json"):
        path = path / "design.json" if path.is_dir() else path
        settings = read_json(path)["settings"]
        path = path.resolve().parent if path.name == "design.json" else path
    opened = structure.sites.name[(choice["open"] > 0) & (structure.sites.status == "candidate")]
    return {"name": path.name if path else "", "settings": settings, "opens": listed(opened, 4)}


def choice_of(given: Given, structure: Structure) -> Choice:
    faults, sites, stocks, given = Faults(), structure.sites, structure.stocks, loaded(given)
    if isinstance(given, Design):
        require_plan(given)
        held = given.stocks.held
        table = read_table(DESIGN, given.sites.filter(_CHOSEN), faults)
    else:
        source: Any = (
            given if isinstance(given, pd.DataFrame | str | Path) else {"site": list(given)}
        )
        if isinstance(source, pd.DataFrame) and "peak_throughput" in source:
            # A result's own table of sites, whose other columns only report.
            source = source.filter(["site", *_CHOSEN])
        # An empty list opens no candidate, but an empty file is a mistake.
        schema = replace(DESIGN, required=isinstance(given, str | Path))
        table = read_table(schema, source, faults)
        is_stock = table.site.isin(stocks.name) & ~table.site.isin(sites.name)
        held = table.capacity.mask(table.open == "no", 0).set_axis(table.site)[is_stock.to_numpy()]
        table = table[~is_stock]
        if (table.open == "yes").any():
            faults.flag(table, table.open == "", "open", "it is empty beside a yes; say yes or no")
    faults.look_up(table, "site", sites.name, "a site of the network")
    faults.raise_any()

    site = positions(table.site, sites.name)
    is_open = (table.open != "no").to_numpy()
    faults.flag(
        table, is_open & (sites.status[site] == "closed"), "open", "the network has {site!r} closed"
    )
    faults.flag(
        table, ~is_open & (sites.status[site] == "open"), "open", "the network has {site!r} open"
    )
    opened = 1.0 * (sites.status == "open")
    opened[site] = is_open

    sized = is_open & (table["size"] != "").to_numpy()
    size = _sizes(table[sized], site[sized], sites, faults)
    size[opened[sites.size_site] == 0] = 0

    buys = sites.buys_capacity[site] & is_open
    faults.flag(
        table,
        buys & (table.capacity > sites.capacity[site]),
        "capacity",
        "{capacity:g} is more than {site!r} can have",
    )
    if not isinstance(given, Design):
        ignored = (
            is_open & ~buys & table.capacity.notna() & (table.capacity != sites.capacity[site])
        )
        faults.warn_once(
            table, ignored & ~sized, "capacity", "it is not used, as the site has no capacity_cost"
        )
    bought = np.where(sites.buys_capacity & (opened > 0), np.nan, 0)
    bought[site[buys]] = table.capacity[buys]
    unlisted = 0 if isinstance(given, Design) else np.nan
    stock = held.reindex(stocks.name, fill_value=unlisted).to_numpy(float)
    for name in stocks.name[stock > stocks.capacity * (1 + 1e-9)]:
        faults.add("design", None, "capacity", f"it holds more of {name!r} than that stock can")
    is_fortified = (table.fortified == "yes").to_numpy()
    faults.flag(table, is_fortified & ~is_open, "fortified", "{site!r} is closed")
    cause = "{site!r} has no fortify_cost"
    faults.flag(table, is_fortified & ~sites.can_be_fortified[site], "fortified", cause)
    fortified = np.where(sites.can_be_fortified & (opened > 0), unlisted, 0.0)
    is_said = (table.fortified != "").to_numpy()
    fortified[site[is_said]] = is_fortified[is_said]
    faults.raise_any()
    choice = {"open": opened, "size": size, "capacity": bought, "stock": stock}
    return choice | {"fortified": fortified, "lane": _signed(given, structure, opened)}


def _sizes(table: pd.DataFrame, site: Array, sites: Sites, faults: Faults) -> Array:
    options = list(zip(sites.size_site.tolist(), sites.size_name, strict=True))
    picks = [
        {(k, text)} if (k, text) in options else {(k, name) for name in text.split(SIZES_JOINED)}
        for k, text in zip(site.tolist(), table["size"], strict=True)
    ]
    is_unknown = [not own.issubset(options) for own in picks]
    faults.flag(table, is_unknown, "size", "{site!r} has no size {size!r}")
    is_beyond = np.array([len(own) for own in picks]) > sites.max_sizes[site]
    faults.flag(table, is_beyond, "size", "{size!r} are more sizes than {site!r} may take")
    picked = set().union(*picks)
    return np.where(np.isin(sites.size_site, site), [each in picked for each in options], np.nan)


def _signed(given: Given, structure: Structure, opened: Array) -> Array:
    """A contract that the design does not know is left to be optimised."""
    contracts = structure.contracts
    signed = np.full(len(contracts), np.nan)
    if isinstance(given, Design) and len(given.lanes) and len(contracts):
        own, known = (
            pd.MultiIndex.from_frame(each[KEY]) for each in (contracts.table, given.lanes)
        )
        signed = np.append(given.lanes.signed, np.nan)[known.get_indexer(own)]
    return np.where(opened[contracts.origin] > 0, signed, 0)
