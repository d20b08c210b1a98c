"""What the games' results share: their base class, and the tables of sites and of conflicts.

A result holds its input as data, in `model`. The table of conflicts says which changes would make
an infeasible game feasible.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from robustsc._arrays import filled
from robustsc._checks import Array
from robustsc.games.inputs import SiteArrays
from robustsc.results import Result, labelled, no_rows, picture_of, require_plan
from robustsc.tables.faults import suggestion


def diagram_sites(sites: pd.DataFrame, layers: Mapping[str, int]) -> pd.DataFrame:
    """The table of sites for a diagram, all open and undamaged, in the `layers` of their roles."""
    return sites.set_index("site")[["role"]].assign(
        layer=lambda f: f.role.map(layers), open=True, loss=0.0
    )


@dataclass(frozen=True, repr=False, eq=False)
class GameDesign(Result[Any]):
    """The base class of the games' results.

    Attributes
    ----------
    sites
        By site: its role, whether it is open and, where sites have one, the `fixed_cost` paid.
    flows
        A row for each route in use.
    conflicts
        For an infeasible game: each limit that stands in the way, where it is, its value now and
        the value needed. The rows of one `remedy` together make the game feasible.
    """

    sites: pd.DataFrame = no_rows()
    flows: pd.DataFrame = no_rows()
    conflicts: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)

    # What the objective is: "profit" or "cost".
    sense: ClassVar[str] = "profit"

    @property
    def scenario_values(self) -> pd.Series:
        """The profit in each scenario, as the objective counts it; empty without scenarios."""
        return pd.Series(dtype=float)

    def _lead(self) -> list[str]:
        """The summary's first lines, which name any option that makes the objective optimistic."""
        lines = super()._lead()
        if self.settings.get("foresight"):
            lines.append("Foresight: each scenario is known from the first period")
        if self.settings.get("demand_tail") == "lower" and self.settings["confidence"]:
            lines.append("Demand: its lower tail, which does not guard against shortage")
        return lines

    def _shown(self) -> dict[str, pd.DataFrame]:
        title = "Any one of these remedies makes it feasible"
        return {title: self.conflicts} if len(self.conflicts) else {}

    def _drawn(self, flows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables of sites and legs for this design's diagram, with `flows` summed by leg."""
        require_plan(self)
        sites, possible = picture_of(self.model)
        sites["open"] = self.sites.open
        totals = flows.groupby(["origin", "destination"], as_index=False).quantity.sum()
        return sites, possible.drop(columns="quantity").merge(totals)

    @classmethod
    def _opened(cls, given: Any, candidates: Array, every: Array) -> Array:
        """A 0/1 vector of the `candidates` that the design `given` opens.

        `given` is a result, the path of a saved one, or a list of names. `every` holds the names of
        all sites, against which those names are checked.
        """
        if isinstance(given, str) and given in every and not Path(given).exists():
            raise TypeError(f"names of sites go in a list, as in [{given!r}]; text alone is a path")
        if isinstance(given, str | Path):
            given = cls.load(given)
        if isinstance(given, pd.DataFrame):
            raise TypeError("a design for a game is a result or a list of names, not a table")
        if isinstance(given, cls):
            require_plan(given)
        elif isinstance(given, Mapping | bytes) or not isinstance(given, Iterable):
            raise TypeError(
                f"a design must be a result of {cls._kind}, the path of a saved one or a list of "
                f"names, not {type(given).__name__}"
            )
        names = given.open if isinstance(given, GameDesign) else list(given)
        for name in names:
            if not isinstance(name, str):
                raise TypeError(f"a design lists the names of sites as text, not {name!r}")
            if name not in every:
                raise ValueError(f"{name!r} is not a site{suggestion(str(name), every)}")
        return 1.0 * np.isin(candidates, np.array(names, dtype=object))


def site_table(arrays: SiteArrays, is_open: Array) -> pd.DataFrame:
    roles = arrays.sites.role.to_numpy(object)
    columns = {"site": arrays.names, "role": roles, "candidate": arrays.is_candidate}
    paid = filled(arrays.sites.fixed_cost) * is_open
    return labelled(columns | {"open": is_open, "fixed_cost": paid}, "site")


class Change(NamedTuple):
    """A change to one limit, from its value `now` to the value `needed` for feasibility.

    `limit` names a column of the user's tables. It is `route` for a route that must be added, and
    `open` for a site that a given design must include.
    """

    limit: str
    where: str
    now: float
    needed: float
    scenario: str = ""


def conflict_table(remedies: Iterable[Sequence[Change]]) -> pd.DataFrame:
    """A row for each change. The rows of one `remedy` together make the game feasible."""
    rows = [
        (number, change.limit, change.where, change.scenario, 1.0 * change.now, 1.0 * change.needed)
        for number, remedy in enumerate(filter(None, remedies), 1)
        for change in remedy
    ]
    if not rows:
        return pd.DataFrame()
    headings = ("remedy", "limit", "where", "scenario", "now", "needed")
    return labelled(dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True)))
