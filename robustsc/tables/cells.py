"""A table on its way from a grid to typed columns, and what is known of the others meanwhile."""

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
        Whether the source settles what 1.234 means, failing other evidence.
    top
        The column whose values are the headings, where a DataFrame says so.
    headings, below
        What its headings stand for, and by position what a row of units says.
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
    """Of two headings for one column, the more certain is taken."""

    MAPPED = 0
    LISTED = 1
    DECORATED = 2
    # And one more for each later group of a column's fallbacks.
    FALLBACK = 3


@dataclass(frozen=True)
class Heading:
    """A heading that stands for `column`, or that is not this table's to read if that is None.

    The `unit` of a column of sites is the role that the mapping gives them.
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
    """A table's cells as they were typed, under its own column names and indexed by row.

    Further columns that are to be added to `unit_cost` are called `unit_cost+1` and so on.
    `aliases` are other columns that may name the same things, such as an id beside a name, and
    `unread` are the rest of the sheet's. For a matrix, `across` has the column that was its
    headings and the one that was its cells, and `units` may have a unit for each cell.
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
        """With `stated` added to what the column's unit says, unless the mapping gives that."""
        if not stated or self.heading(column).is_unit_mapped:
            return self
        own = self.units.get(column, "")
        joined = stated if isinstance(own, str) and not own else own + f", {stated}"
        return replace(self, units=self.units | {column: joined})

    @property
    def is_summed(self) -> bool:
        return any(heading.is_summed for heading in self.headings.values())

    def heading(self, column: str) -> Heading:
        return self.headings.get(column) or Heading(-1, column, None)

    def key(self, column: str) -> str:
        """What stands for a column in the mapping."""
        return f"{self.source}.{self.heading(column).typed}"


@dataclass
class Part:
    """One sheet's rows of a table, typed and with every column, and the cells that they were."""

    frame: pd.DataFrame
    cells: Cells


Parts = dict[str, list[Part]]


@dataclass
class Context:
    """What the reading of one sheet may use of the others.

    Attributes
    ----------
    names
        What each table defines, and under `products` those that any table mentions.
    roles
        Of each name in the sheets of sites. A name may be that of several places.
    understood
        For each sheet, what it and each of its headings are read as. The sheet's own key is empty.
    is_stored
        Whether the tables were read before, so that every row counts as it stands.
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
