"""What the games share in reading their input.

This covers the common columns, the checks of tables and of arguments, the conversion of tables to
arrays and back, and the scenario tree.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.results import labelled
from robustsc.solvers.backends.through_cvxpy import installed
from robustsc.tables.faults import Faults
from robustsc.tables.schema import Column, text

Frames = Mapping[str, pd.DataFrame]

SITE = text("site", "A name of its own.", "name", required=True)
ORIGIN = text("origin", "Where the route starts.", "from", required=True, of="sites")
DESTINATION = text("destination", "Where it ends.", "to", required=True, of="sites")
UNIT_COST = Column("unit_cost", "For each unit moved.", required=True, synonyms=("cost",))
PERIOD = Column("period", "Counted from 1; empty means every period.", "whole", least=1, most=1000)


@dataclass(frozen=True)
class SiteArrays:
    """The base class of the arrays of a game whose sites have roles, and which has scenarios.

    `origin` and `destination` are positions in `sites`.
    """

    sites: pd.DataFrame
    scenarios: Array
    probability: Array
    origin: Array
    destination: Array

    @property
    def names(self) -> Array:
        return self.sites.site.to_numpy(object)

    @property
    def is_candidate(self) -> Array:
        """The sites that a design opens or leaves closed."""
        raise NotImplementedError

    def with_role(self, role: str) -> Array:
        return np.flatnonzero(self.sites.role == role)


@dataclass(frozen=True)
class ScenarioTree:
    """The scenario tree that imposes nonanticipativity.

    A node is one period of the scenarios that cannot yet be told apart, which share its decisions.

    Attributes
    ----------
    node
        By scenario and period: the number of the node.
    scenario, period
        By node: the first scenario that passes through it, and its period.
    parent
        By node: the node of the period before, or -1 in the first period.
    """

    node: Array
    scenario: Array
    period: Array
    parent: Array

    @classmethod
    def of(cls, observed: Array, foresight: bool) -> Self:
        """The tree in which scenarios share a node until what is `observed` first differs.

        The first two axes of `observed` are scenario and period. With `foresight`, each scenario is
        known from the start, so no two share a node.
        """
        scenarios, periods = observed.shape[:2]
        seen: dict[tuple[int, bytes | int], int] = {}
        node = np.empty((scenarios, periods), dtype=int)
        for s, t in np.ndindex(scenarios, periods):
            history = s if foresight else observed[s, : t + 1].tobytes()
            node[s, t] = seen.setdefault((t, history), len(seen))
        scenario, period = np.divmod(np.unique(node, return_index=True)[1], periods)
        return cls(node, scenario, period, np.where(period > 0, node[scenario, period - 1], -1))

    def __len__(self) -> int:
        return len(self.period)


def grid(
    frame: pd.DataFrame, values: Any, axes: Mapping[str, Any], default: float = np.nan
) -> Array:
    """Spread `values`, one for each row of `frame`, over an array with the given `axes`.

    `axes` maps the name of a column to the labels along its axis. Entries that no row sets are
    `default`.

    An empty label stands for all labels, and a row with fewer empty ones takes precedence. Rows
    with a label that is not on its axis are left out.
    """
    result = np.full([len(labels) for labels in axes.values()], default, dtype=float)
    blank = np.array([(frame[name] == "") | frame[name].isna() for name in axes]).T
    index = np.array([positions(frame[name], labels) for name, labels in axes.items()]).T
    values = np.broadcast_to(np.asarray(values, dtype=float), len(frame))
    usable = (blank | (index >= 0)).all(axis=1) & ~np.isnan(values)
    for pattern in sorted({tuple(row) for row in blank[usable]}, key=lambda row: (-sum(row), row)):
        rows = usable & (blank == pattern).all(axis=1)
        named = np.flatnonzero(~np.array(pattern))
        if not len(named):
            result[...] = values[rows][0]
            continue
        # With the named axes in front, each value spreads over those that are left blank.
        view = np.moveaxis(result, named, range(len(named)))
        view[tuple(index[rows][:, named].T)] = values[rows].reshape(-1, *[1] * sum(pattern))
    return result


def rows_of(axes: Mapping[str, Any], keep: Any = True, **columns: Any) -> pd.DataFrame:
    """A long table with a row for each combination of labels in `axes` where `keep` holds.

    `axes` maps the name of a column to the labels along one axis. `keep` and each of `columns` are
    broadcast to that shape. This is the reverse of `grid`.
    """
    shape = tuple(len(labels) for labels in axes.values())
    index = np.nonzero(np.broadcast_to(keep, shape))
    labels = {
        name: np.asarray(axis)[at] for (name, axis), at in zip(axes.items(), index, strict=True)
    }
    return labelled(
        labels | {name: np.broadcast_to(v, shape)[index] for name, v in columns.items()}
    )


def scenarios_of(frames: Frames) -> tuple[Array, Array]:
    """The scenarios' names and normalised probabilities; one undisrupted scenario by default."""
    table = frames["scenarios"]
    if not len(table):
        return np.array(["no disruption"], dtype=object), np.ones(1)
    return table.scenario.to_numpy(object), table.probability.to_numpy() / table.probability.sum()


def periods_of(frames: Frames, faults: Faults) -> Array:
    """The periods, from 1 to the last in the demand table. A later disruption is a fault."""
    last, disruptions = int(np.nanmax([1, *frames["demand"].period])), frames["disruptions"]
    faults.flag(
        disruptions, disruptions.period > last, "period", f"the demand table ends at period {last}"
    )
    return np.arange(1, last + 1)


def check_sites(
    frames: Frames, required: Sequence[str], columns: Mapping[str, Sequence[str]], faults: Faults
) -> None:
    """Check that the `required` roles occur, and that `parameters` has a single row.

    `columns` maps a column of `sites` to the roles that may have a value in it. A value for any
    other role is a fault.
    """
    sites = frames["sites"]
    for column, allowed in columns.items():
        given = sites[column].notna() & (sites[column] != "") & (sites[column] != 0)
        is_stray = given & ~sites.role.isin([*allowed, ""])
        faults.flag(sites, is_stray, column, "a {role} has none; leave it empty")
    faults.require_one_row(frames["parameters"])
    for role in required:
        if not (sites.role == role).any():
            faults.add("sites", None, "role", f"there is no {role}")


def route_kinds(frames: Frames, kinds: Sequence[tuple[str, str]], faults: Faults) -> Array:
    """For each route, the position in `kinds` of the pair of roles that it joins, or -1."""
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


def roles(*names: str, **synonyms: tuple[str, ...]) -> Column:
    """The column `role`, which takes one of `names` or a synonym of one."""
    choices = {name: synonyms.get(name, ()) for name in names}
    return Column("role", "", "text", True, choices=choices, synonyms=("type", "kind"))


def solver_name(solver: Any) -> str | None:
    """The solver's name as cvxpy spells it. A wrong one is refused even if no step needs it."""
    if solver is None:
        return None
    if not isinstance(solver, str):
        raise TypeError(f"solver must be a name such as 'HIGHS', not {solver!r}")
    return installed(solver)


def required_design(design: Any) -> Any:
    if design is None:
        raise TypeError("design must be a result or a list of names, not None; [] opens nothing")
    return design
