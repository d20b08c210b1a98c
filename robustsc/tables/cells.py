"""A table on its way from a grid to typed columns, and what is known of the others meanwhile."""

import datetime
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.tables.faults import Faults
from robustsc.tables.grid import Shown
from robustsc.tables.meanings import Meanings
from robustsc.tables.schema import Column, Table

# Names that look alike on the screen should be alike.
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\ufeff\u200e\u200f")


@dataclass(frozen=True)
class Sheet:
    """The cells under a row of headings, indexed by row.

    Attributes
    ----------
    source
        The name of its file or sheet.
    titles
        The text that stands above the headings.
    point_is_decimal
        Whether the source settles what 1.234 means, failing other evidence.
    siblings
        Other tables that it gives too.
    """

    source: str
    frame: pd.DataFrame
    titles: tuple[str, ...] = ()
    point_is_decimal: bool = True
    is_matrix: bool = False
    siblings: tuple[Table, ...] = ()


@dataclass(frozen=True)
class Cells:
    """A table's cells as they were typed, under its own column names and indexed by row.

    Attributes
    ----------
    headings, units
        For each column, as typed. A matrix may have a unit for each cell.
    twins
        Other columns that name the same things, such as an id beside a name.
    across
        The column that was the headings of a matrix, and the one that was its cells.
    spare
        The headings over text that were not used.
    tentative
        The columns whose headings stand for them only if they are needed.
    """

    frame: pd.DataFrame
    source: str = ""
    point_is_decimal: bool = True
    headings: dict[str, str] = field(default_factory=dict)
    units: dict[str, str | Array] = field(default_factory=dict)
    twins: dict[str, list["Twin"]] = field(default_factory=dict)
    across: tuple[str, str] | None = None
    spare: tuple[str, ...] = ()
    tentative: tuple[str, ...] = ()

    def with_unit(self, column: str, stated: str) -> Self:
        """With `stated` added to what the column's unit says already."""
        if not stated:
            return self
        own = self.units.get(column, "")
        joined = stated if isinstance(own, str) and not own else own + f", {stated}"
        return replace(self, units=self.units | {column: joined})

    def key(self, column: str) -> str:
        """What stands for a column in the argument `columns`."""
        return f"{self.source}.{self.headings.get(column, column)}"


@dataclass(frozen=True)
class Twin:
    """A second column of names. One that `is_exact` has a heading that the schema lists."""

    heading: str
    cells: pd.Series
    is_exact: bool


@dataclass
class Context:
    """
    Attributes
    ----------
    meanings
        None where the user has no way to give them, so that a doubtful column is only skipped.
    names
        What each table defines, and under `products` those that any table mentions.
    roles
        Of each site.
    is_stored
        Whether the tables were read before, so that every row counts as it stands.
    """

    faults: Faults
    meanings: Meanings | None = None
    names: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    roles: dict[str, str] = field(default_factory=dict)
    is_stored: bool = False
    is_from_files: bool = False

    def known(self, column: Column) -> set[str]:
        """The names that `column` may hold, as far as other tables say."""
        return self.names[column.refers_to or column.holds or f"{column.name}s"]


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is pd.NA or cell is pd.NaT or cell != cell


def as_text(cell: Any) -> str:
    cell = cell.value if isinstance(cell, Shown) else cell
    if is_blank(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).strip()


def distinct(values: pd.Series) -> tuple[Array, list[Any]]:
    """A code for each cell, and the cell of each code."""
    cells = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(cells, skipna=True) == "string":
        codes, texts = pd.factorize(cells)
        return np.where(codes < 0, len(texts), codes), [*texts, *[None] * bool((codes < 0).any())]
    # The type is part of the key, since True equals 1.
    seen: dict[Any, int] = {}
    try:
        listed = [seen.setdefault((cell, type(cell)), len(seen)) for cell in cells.tolist()]
    except TypeError:
        return distinct(values.map(str))
    return np.array(listed, dtype=int), [cell for cell, _ in seen]


def texts(values: pd.Series) -> Array:
    codes, cells = distinct(values)
    return np.array([as_text(cell) for cell in cells], dtype=object)[codes]


def names_in(values: pd.Series) -> set[str]:
    return {as_text(cell) for cell in distinct(values)[1]} - {""}
