"""The forms that a table takes while it is read, and the state that all sheets share.

A file's `Grid` becomes a `Sheet` once its row of headings is found, `Cells` once the headings are
matched to the table's columns, and a `Part` once the values are parsed.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Self

import pandas as pd

from robustsc._checks import Array
from robustsc.tables.faults import Faults
from robustsc.tables.mapping import SheetMapping, Use
from robustsc.tables.schema import Column, Table


@dataclass(frozen=True)
class Sheet:
    """The cells under a row of headings in the file or sheet `source`, indexed by row.

    Attributes
    ----------
    point_is_decimal
        Whether the point in 1.234 is taken for a decimal point, and not a separator of thousands,
        if no other cell shows which it is. This holds in a comma-separated file.
    top
        The name of a DataFrame's axis of columns, which may say that its headings are the values
        of a column such as `product`.
    headings
        The column that each recognised heading stands for.
    below
        The texts in a row of units under the headings, by position.
    """

    source: str
    frame: pd.DataFrame
    titles: tuple[str, ...] = ()
    point_is_decimal: bool = True
    is_matrix: bool = False
    use: Use = field(default_factory=Use)
    top: str = ""
    headings: Sequence["Heading"] = ()
    below: dict[int, str] = field(default_factory=dict)


class Certainty(IntEnum):
    """How a heading was matched to a column. Of two headings for one column, the lower value wins.

    A heading is `MAPPED` by the user, `LISTED` in the schema as a name or synonym, `DECORATED` if
    it is such a name with a unit or a word like "ID", or a `FALLBACK`: a loose word, such as
    "plant" for `site`, that counts only if nothing better gives the column.
    """

    MAPPED = 0
    LISTED = 1
    DECORATED = 2
    # `Column.fallbacks` has groups of headings, the likeliest first. A match in the first group has
    # this value, and each later group adds one.
    FALLBACK = 3


@dataclass(frozen=True)
class Heading:
    """A sheet's heading and the `column` that it stands for, which is None if this table skips it.

    `typed` is the heading's text in the file. `is_unit_mapped` says that the user's mapping of
    headings gives the `unit`, and `is_summed` that it asks for rows with the same keys to be added.
    For a column of sites, `unit` holds the role that the mapping gives them.
    """

    position: int
    typed: str
    column: Column | None
    unit: str = ""
    certainty: int = Certainty.LISTED
    is_unit_mapped: bool = False
    is_summed: bool = False

    @property
    def is_mapped(self) -> bool:
        return self.certainty == Certainty.MAPPED


@dataclass(frozen=True)
class Cells:
    """One sheet's unparsed cells of a table, under the table's column names and indexed by row.

    Further columns that are to be added to `unit_cost` are called `unit_cost+1` and so on.
    `aliases` are other columns that may name the same things, such as an id beside a name, and
    `unread` are the sheet's remaining columns, by position. For a matrix, `across` names two of the
    table's columns: the one taken from its headings, and the one taken from its cells. `units` may
    then have a unit for each cell.
    """

    frame: pd.DataFrame
    source: str = ""
    point_is_decimal: bool = True
    use: Use = field(default_factory=Use)
    headings: dict[str, Heading] = field(default_factory=dict)
    units: dict[str, str | Array] = field(default_factory=dict)
    aliases: dict[str, list[tuple[Heading, pd.Series]]] = field(default_factory=dict)
    across: tuple[str, str] | None = None
    unread: dict[int, pd.Series] = field(default_factory=dict)

    def with_unit(self, column: str, stated: str) -> Self:
        """A copy with the text `stated`, such as "EUR" from a title, added to the column's unit.

        A unit that the user's mapping gives overrides those in the file, so nothing is added to it.
        """
        if not stated or self.heading(column).is_unit_mapped:
            return self
        current = self.units.get(column, "")
        joined = stated if isinstance(current, str) and not current else current + f", {stated}"
        return replace(self, units=self.units | {column: joined})

    @property
    def is_summed(self) -> bool:
        return any(heading.is_summed for heading in self.headings.values())

    def heading(self, column: str) -> Heading:
        return self.headings.get(column) or Heading(-1, column, None)

    def key(self, column: str) -> str:
        """The name by which the mapping refers to a column, as in `Depots.Throughput`."""
        return f"{self.source}.{self.heading(column).typed}"


@dataclass
class Part:
    """One sheet's rows of a table, parsed and with every column, and the cells they came from."""

    frame: pd.DataFrame
    cells: Cells


Parts = dict[str, list[Part]]


@dataclass
class Context:
    """The state of one reading: its faults, its mapping, and what the sheets so far have shown.

    Attributes
    ----------
    names
        By table, the names that it defines. `products` has the products that any table mentions.
    roles
        The roles of each site's name. A name with several roles may stand for several places.
    understood
        For each sheet, the meaning of each heading, and under "" the meaning of the sheet itself.
    lists_all_sites
        Whether a sheet of sites of all roles has a column `role`, and so is the full list. A name
        that appears only in another table, such as routes, is then not a new site.
    is_stored
        Whether the tables come from a saved result. They were cleaned when they were first read,
        so no row is taken for a total or for a row of units.
    """

    faults: Faults
    mapping: SheetMapping = field(default_factory=SheetMapping)
    names: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    roles: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    understood: defaultdict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    schema: tuple[Table, ...] = ()
    lists_all_sites: bool = False
    is_stored: bool = False
    is_from_files: bool = False

    def known(self, column: Column) -> set[str]:
        """The names that `column` may hold, as far as other tables say."""
        return self.names[column.refers_to or column.holds or f"{column.name}s"]
