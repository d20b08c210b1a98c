"""What the games share: tables as arrays, and the shape of their results."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.results import Model, Result, labelled, no_rows
from robustsc.tables.faults import Faults, suggestion
from robustsc.tables.schema import Column, text

Frames = Mapping[str, pd.DataFrame]

SITE = text("site", "A name of its own.", "name", required=True)
ORIGIN = text("origin", "Where the route starts.", "from", required=True, of="sites")
DESTINATION = text("destination", "Where it ends.", "to", required=True, of="sites")
UNIT_COST = Column("unit_cost", "For each unit moved.", required=True, synonyms=("cost",))
PERIOD = Column("period", "Counted from 1; empty means every period.", "whole", least=1, most=1000)


def roles(*names: str, **synonyms: tuple[str, ...]) -> Column:
    choices = {name: synonyms.get(name, ()) for name in names}
    return Column("role", "", "text", True, choices=choices, synonyms=("type", "kind"))


def grid(
    frame: pd.DataFrame, values: Any, axes: Mapping[str, Any], default: float = np.nan
) -> Array:
    """`values`, one a row, as an array with an axis for each column in `axes`.

    An empty label stands for all labels, and a row with fewer empty ones takes precedence. Rows
    with a label that is not on its axis are left out.
    """
    result = np.full([len(labels) for labels in axes.values()], default, dtype=float)
    blank = np.array([(frame[name] == "") | frame[name].isna() for name in axes]).T
    index = np.array([positions(frame[name], labels) for name, labels in axes.items()]).T
    values = np.broadcast_to(np.asarray(values, dtype=float), len(frame))
    usable = (blank | (index >= 0)).all(axis=1) & ~np.isnan(values)
    for pattern in sorted({tuple(row) for row in blank[usable]}, key=lambda row: (-sum(row), row)):
        rows, named = usable & (blank == pattern).all(axis=1), np.flatnonzero(~np.array(pattern))
        view = np.moveaxis(result, named, range(len(named)))
        view[tuple(index[rows][:, named].T)] = values[rows].reshape(-1, *[1] * sum(pattern))[
            : None if len(named) else 1
        ]
    return result


def rows_of(axes: Mapping[str, Any], keep: Any = True, **columns: Any) -> pd.DataFrame:
    """The reverse of `grid`: a row for each entry of some arrays, where `keep` holds."""
    shape = tuple(len(labels) for labels in axes.values())
    index = np.nonzero(np.broadcast_to(keep, shape))
    labels = {
        name: np.asarray(axis)[at] for (name, axis), at in zip(axes.items(), index, strict=True)
    }
    return labelled(
        labels | {name: np.broadcast_to(v, shape)[index] for name, v in columns.items()}
    )


def scenarios_of(frames: Frames) -> tuple[Array, Array]:
    table = frames["scenarios"]
    if not len(table):
        return np.array(["no disruption"], dtype=object), np.ones(1)
    return table.scenario.to_numpy(object), table.probability.to_numpy() / table.probability.sum()


def periods_of(frames: Frames, faults: Faults) -> Array:
    """Periods run from 1 to the last one of the demand table."""
    last, hits = int(np.nanmax([1, *frames["demand"].period])), frames["disruptions"]
    faults.flag(hits, hits.period > last, "period", f"the demand table ends at period {last}")
    return np.arange(1, last + 1)


def check_sites(frames: Frames, columns: Mapping[str, Sequence[str]], faults: Faults) -> None:
    """Each role has values only in the `columns` that mean something for it."""
    sites = frames["sites"]
    for column, allowed in columns.items():
        given = sites[column].notna() & (sites[column] != "") & (sites[column] != 0)
        faults.flag(
            sites,
            given & ~sites.role.isin([*allowed, ""]),
            column,
            "a {role} has none; leave it empty",
        )
    faults.require_one_row(frames["parameters"])


def route_kinds(frames: Frames, kinds: Sequence[tuple[str, str]], faults: Faults) -> Array:
    """For each route, which of the pairs of roles it joins."""
    sites, routes = frames["sites"], frames["routes"]
    role = np.append(sites.role.to_numpy(object), "")
    start, end = (
        role[positions(routes[column], sites.site)] for column in ("origin", "destination")
    )
    kind = positions(start + ">" + end, [">".join(pair) for pair in kinds])
    wrong = (kind < 0) & (start != "") & (end != "")
    causes = [
        f"nothing goes from the role {a} to {b}"
        for a, b in zip(start[wrong], end[wrong], strict=True)
    ]
    faults.flag(routes, wrong, "destination", causes)
    return kind


def opened(given: Any, kind: "type[GameDesign[Any]]", candidates: Array, every: Array) -> Array:
    """Which candidates a design opens, given as a result, the path of a saved one, or names."""
    if isinstance(given, str) and given in every and not Path(given).exists():
        raise TypeError(f"names of sites go in a list, as in [{given!r}]; text alone is a path")
    if isinstance(given, str | Path):
        given = kind.load(given)
    if isinstance(given, pd.DataFrame):
        raise TypeError("a design for a game is a result or a list of names, not a table")
    if isinstance(given, kind):
        given._require_plan()
    elif isinstance(given, Mapping | bytes) or not isinstance(given, Iterable):
        raise TypeError(
            f"a design must be a result of {kind._kind}, the path of a saved one or a list of "
            f"names, not {type(given).__name__}"
        )
    names: Iterable[str] = given.open if isinstance(given, GameDesign) else given
    for name in (names := list(names)):
        if not isinstance(name, str):
            raise TypeError(f"a design lists the names of sites as text, not {name!r}")
        if name not in every:
            raise ValueError(f"{name!r} is not a site{suggestion(str(name), every)}")
    return 1.0 * np.isin(candidates, np.array(names, dtype=object))


def nodes(sites: pd.DataFrame, layers: Mapping[str, int]) -> pd.DataFrame:
    """The sites of a diagram."""
    return sites.set_index("site")[["role"]].assign(
        layer=lambda f: f.role.map(layers), open=True, loss=0.0
    )


@dataclass(frozen=True, repr=False, eq=False)
class GameDesign(Result[Model]):
    """
    Attributes
    ----------
    sites
        By site: its role, and whether it is open.
    flows
        A row for each route in use.
    conflicts
        For an infeasible game: each limit that stands in the way, where it is, its value now and
        the value needed. The rows of one `remedy` together make the game feasible.
    """

    sites: pd.DataFrame = no_rows()
    flows: pd.DataFrame = no_rows()
    conflicts: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)

    def _shown(self) -> dict[str, pd.DataFrame]:
        title = "Any one of these remedies makes it feasible"
        return {title: self.conflicts} if len(self.conflicts) else {}

    def _drawn(self, flows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model's picture with this design's sites, and `flows` summed by leg."""
        self._require_plan()
        sites, possible = self.model._picture(None)
        sites["open"] = self.sites.open
        totals = flows.groupby(["origin", "destination"], as_index=False).quantity.sum()
        return sites, possible.drop(columns="quantity").merge(totals)
