"""How a model declares its tables."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

_UNIT = re.compile(r"(?<=.)[(\[]([^()\[\]]*)[)\]]\s*$")


def unit_of(heading: object) -> str:
    """What a heading ends with in brackets, if anything."""
    found = _UNIT.search(unicodedata.normalize("NFKC", str(heading)))
    return found[1] if found else ""


def simplified(heading: object) -> str:
    """A heading without case, spaces, punctuation or a trailing unit such as `(EUR)`."""
    bare = _UNIT.sub("", unicodedata.normalize("NFKC", str(heading)))
    return re.sub(r"[\W_]+", "", bare.casefold())


@dataclass(frozen=True)
class Column:
    """An empty cell is read as "" in a column of text, and as NaN in one of numbers.

    Attributes
    ----------
    required
        Whether every row needs a value.
    choices
        For text, the words allowed, each with its synonyms.
    refers_to
        For text, the table whose first column holds the names allowed.
    unlimited
        Whether `inf` and `unlimited` may stand for an empty cell.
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
        Whether it may come as a matrix, whose row labels, column labels and cells are then the
        first three columns.
    """

    name: str
    help: str
    columns: tuple[Column, ...]
    required: bool = False
    key: tuple[str, ...] = ()
    synonyms: tuple[str, ...] = ()
    wide: bool = False

    def _repr_markdown_(self) -> str:
        rows = [
            f"| {f'**{c.name}**' if c.required else c.name} | {c.description} | "
            f"{', '.join(c.synonyms)} |"
            for c in self.columns
        ]
        title = f"### `{self.name}`{' (required)' if self.required else ''}"
        return "\n".join(
            [
                title,
                "",
                self.help,
                "",
                "| Column | Meaning | Also called |",
                "|---|---|---|",
                *rows,
            ]
        )

    @cached_property
    def _spellings(self) -> dict[str, Column]:
        return {
            simplified(spelling): column
            for column in self.columns
            for spelling in (column.name, *column.synonyms)
        }


def text(name: str, help: str, *synonyms: str, required: bool = False, of: str = "") -> Column:
    """A column of names, which must be those in the table `of` if one is given."""
    return Column(name, help, "text", required, refers_to=of, synonyms=synonyms)


def scenarios_table(otherwise: str) -> Table:
    probability = Column(
        "probability", "They sum to one.", required=True, most=1, synonyms=("prob",)
    )
    columns = text("scenario", "A name of its own.", "name", required=True), probability
    return Table(
        "scenarios",
        f"What may happen. {otherwise}",
        columns,
        key=("scenario",),
        synonyms=("scenario",),
    )
