"""How a model declares its tables."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, Literal

import pandas as pd

from robustsc.tables.units import unbracketed

Measure = Literal[
    "",
    "money",
    "price",
    "rate",
    "quantity",
    "count",
    "content",
    "resource",
    "usage",
    "periods",
    "share",
    "time",
    "distance",
    "degrees",
    "mixed",
]


@lru_cache(maxsize=4096)
def simplified(heading: str) -> str:
    """A heading without case, spaces, punctuation or a unit in brackets such as `(EUR)`."""
    bare = unbracketed(heading) or unicodedata.normalize("NFKC", heading)
    return re.sub(r"[\W_]+", "", bare.casefold())


@dataclass(frozen=True)
class Column:
    """The declaration of one column of a table.

    An empty cell is read as "" in a column of text, and as NaN in a column of numbers.

    Attributes
    ----------
    kind
        "number", "whole" for integers, or "text".
    required
        Whether every row needs a value.
    choices
        For text, the words allowed, each with its synonyms.
    refers_to
        For text, the table whose first column holds the names allowed.
    unlimited
        Whether `inf` and `unlimited` may stand for an empty cell.
    measure
        What the numbers measure, which decides the units that fit. `money` is paid once, a `price`
        for each unit, and a `rate` for each unit and distance. `content` is the amount of goods in
        one unit, `usage` is the amount of a `resource` that one unit takes, and `periods` is a
        number of periods. In a `mixed` column the measure depends on the row.
    fallbacks
        Groups of headings that give this column if no better one does, the likeliest group first.
    ambiguous
        Headings that may mean this column or something else. Each is a fault until it is mapped.
    roles
        For a site, the roles that it may have.
    heads
        The column that fills the cells if this column's values are used as headings. For example,
        `product` heads `mean` in a sheet with a column of demand for each product.
    default
        What is assumed if the column is absent, in words for a note to the user.
    combines
        Whether a cell may hold several of the `choices`, which are read as `first+second`.
    is_implied
        Whether the model can infer the column from the other tables if no sheet has it.
    may_be_empty
        Whether a `required` column may have empty cells, which the model then checks.
    spans
        For a column of periods, the columns that may fill the cells if periods are the headings.
    if_needed
        Headings, such as `Month`, that give this column if they are needed to tell rows apart.
        Otherwise they are treated as `ambiguous`.
    holds
        The kind of names in the column, such as "sites", if it is not the plural of `name`.
    """

    name: str
    help: str
    kind: Literal["number", "whole", "text"] = "number"
    required: bool = False
    least: float = 0
    most: float = math.inf
    choices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    refers_to: str = ""
    synonyms: tuple[str, ...] = ()
    unlimited: bool = False
    measure: Measure = ""
    fallbacks: tuple[tuple[str, ...], ...] = ()
    ambiguous: tuple[str, ...] = ()
    roles: tuple[str, ...] = ()
    heads: str = ""
    default: str = ""
    combines: bool = False
    is_implied: bool = False
    may_be_empty: bool = False
    spans: tuple[str, ...] = ()
    if_needed: tuple[str, ...] = ()
    holds: str = ""

    @property
    def is_money(self) -> bool:
        by_name = not self.measure and re.search("cost|price", self.name)
        return self.measure in ("money", "price", "rate", "mixed") or bool(by_name)

    @property
    def is_share(self) -> bool:
        """Whether the column may be in percent.

        A share may be, and so may a column without a `measure` unless its name shows it to be
        money, a capacity or a quantity.
        """
        is_amount = self.is_money or self.name in ("capacity", "quantity")
        return self.measure == "share" or not (self.measure or is_amount)

    @property
    def _is_additive(self) -> bool:
        """Whether two values may be added. Standard deviations, shares and coordinates may not."""
        is_amount = self.measure not in ("share", "degrees", "distance", "mixed")
        return self.kind != "text" and is_amount and self.name != "sd" and self.most > 1

    def choice_of(self, text: str) -> str:
        """The choice that `text` spells, or "" if it spells none."""
        parts = re.split(r"(?i)[+,;/&|]| and ", unbracketed(text)) if self.combines else []
        if len(parts) > 1 and all(chosen := [self.choice_of(part) for part in parts]):
            return "+".join(choice for choice in self.choices if choice in chosen)
        spelled = simplified(text)
        matching = (
            c for c, synonyms in self.choices.items() if spelled in map(simplified, (c, *synonyms))
        )
        return next(matching, "")

    def choice_named(self, sheet: str) -> str:
        """The choice that a sheet such as Plants or Factories is named for."""
        singular = re.sub(r"s\b", "", re.sub(r"ies\b", "y", sheet.casefold()))
        return self.choice_of(sheet) or self.choice_of(singular)

    @property
    def description(self) -> str:
        words = ", ".join(f"`{choice}`" for choice in self.choices)
        return f"One of {words}. {self.help}".strip() if words else self.help


@dataclass(frozen=True)
class Table:
    """One CSV file, sheet or DataFrame.

    Attributes
    ----------
    key
        The columns on which no two rows may agree.
    wide
        Whether the table may be a matrix, whose row labels, column labels and cells are then the
        first three columns.
    role
        A role of sites, such as "market". A sheet that lists the sites of this role also gives the
        rows of this table, such as their demand.
    remarks
        Further headings that are skipped in this table, as names, addresses and notes are in all.
    """

    name: str
    help: str
    columns: tuple[Column, ...]
    required: bool = False
    key: tuple[str, ...] = ()
    synonyms: tuple[str, ...] = ()
    wide: bool = False
    role: str = ""
    remarks: tuple[str, ...] = ()

    def column(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def column_called(self, name: str) -> Column | None:
        """The column that `name` spells, by its name or a synonym, or None.

        In the table of sites, a loose heading such as `hub` also gives the column of the sites'
        names.
        """
        first, spelled = self.columns[0], simplified(name)
        if self.name == "sites" and any(spelled in group for group in first.fallbacks):
            return first
        return self._spellings.get(spelled) or (DISTANCE if spelled == "distance" else None)

    def _repr_markdown_(self) -> str:
        rows = [
            f"| {f'**{c.name}**' if c.required else c.name} | {c.description} | "
            f"{', '.join((*c.synonyms, *c.if_needed))} |"
            for c in self.columns
        ]
        title = f"### `{self.name}`{' (required)' if self.required else ''}"
        head = [title, "", self.help, "", "| Column | Meaning | Also called |", "|---|---|---|"]
        return "\n".join(head + rows)

    @cached_property
    def _without_rows(self) -> pd.DataFrame:
        """This table with no rows. It is cached, as most tables are absent and pandas is slow."""
        kinds = {column.name: str if column.kind == "text" else float for column in self.columns}
        return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})

    @cached_property
    def _spellings(self) -> dict[str, Column]:
        """The column for each accepted heading, by its `simplified` spelling."""
        return {
            simplified(spelling): column
            for column in self.columns
            for spelling in (column.name, *column.synonyms, *column.if_needed)
        }


# A lane's length. No table keeps this column: it is read only to turn a cost per kilometre into the
# cost of the lane.
DISTANCE = Column("distance", "", measure="distance", synonyms=("dist", "length", "mileage"))


def text(
    name: str, help: str, *synonyms: str, required: bool = False, of: str = "", **more: Any
) -> Column:
    """A column of names, which must be those in the table `of` if one is given."""
    return Column(name, help, "text", required, refers_to=of, synonyms=synonyms, **more)


def scenarios_table(otherwise: str) -> Table:
    """The table of scenarios. `otherwise` ends its help, and says what holds without it."""
    probability = Column(
        "probability",
        "They sum to one. If none is given, they are equal.",
        most=1,
        synonyms=("prob",),
        measure="share",
    )
    columns = text("scenario", "A name of its own.", "name", required=True), probability
    return Table(
        "scenarios",
        f"What may happen. {otherwise}",
        columns,
        key=("scenario",),
        synonyms=("scenario",),
    )
