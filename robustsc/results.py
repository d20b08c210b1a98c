"""The base of every model's result: how it is shown, saved and read back."""

import html
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd

from robustsc._files import PathLike, write_text
from robustsc.solvers.core.certificate import BilevelCertificate, Certificate, NoPlanError
from robustsc.tables import Dataset, write_workbook
from robustsc.tables.dataset import (
    Model,
    as_plain_html,
    migrated,
    picture_of_input,
    restored,
    source_of,
    stored_tables,
)
from robustsc.tables.faults import refusal, suggestion
from robustsc.tables.files.json_frames import frame_from_json, frame_to_json, read_json

# The name and version of the JSON format of saved results. `load` refuses a later version.
FORMAT = "robustsc"
FORMAT_VERSION = 2
# A summary shortens any table that has more rows than this.
_ROWS_SHOWN = 16
# The dtype that the installed pandas gives a column of text.
_TEXT_DTYPE = pd.Series([""], dtype=str).dtype


class Tabular:
    """Tables that show as a summary in a terminal and a notebook, and save as a workbook."""

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that have rows."""
        return {k: v for k, v in self._own.items() if isinstance(v, pd.DataFrame) and len(v)}

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook with a sheet for each table."""
        write_workbook(self._sheets(), path)

    def __repr__(self) -> str:
        parts = [*self._lead(), *(f"{k}: {v}" for k, v in self._headlines().items())]
        for title, frame in self._shown().items():
            parts.append(f"\n{title}\n{as_text(frame)}")
        return "\n".join(parts).lstrip("\n")

    def _repr_html_(self) -> str:
        parts = [
            "<p>",
            "<br>".join(f"<strong>{html.escape(line)}</strong>" for line in self._lead()),
        ]
        parts += [f"<br>{html.escape(f'{k}: {v}')}" for k, v in self._headlines().items()]
        parts += [
            f"</p><p>{html.escape(title)}</p>{frame.to_html(**_display(frame), border=0)}<p>"
            for title, frame in self._shown().items()
        ]
        return as_plain_html("".join(parts) + "</p>")

    @property
    def _own(self) -> dict[str, Any]:
        """The object's attributes by name. Those that are DataFrames are its tables."""
        return dict(vars(self))

    def _sheets(self) -> dict[str, pd.DataFrame]:
        """The sheets that `to_excel` writes, by name."""
        return self.tables

    def _lead(self) -> list[str]:
        """The first lines of a summary, which a notebook shows in bold."""
        return []

    def _headlines(self) -> dict[str, str]:
        """The facts that a summary lists above its tables, by label."""
        return {}

    def _shown(self) -> dict[str, pd.DataFrame]:
        """The tables of a summary, by title."""
        return {}


@dataclass(frozen=True, repr=False, eq=False)
class Result(Tabular, Generic[Model]):
    """The result of solving `model`. If no plan was found, its tables have no rows.

    Attributes
    ----------
    settings
        The options of the solve, such as the risk measure, as text and numbers.
    """

    model: Model
    certificate: Certificate
    settings: Mapping[str, Any]

    # The name of the model's class, which `save` records and `load` checks.
    _kind: ClassVar[str]

    @property
    def open(self) -> list[str]:
        """The names of the open sites."""
        sites = self._own["sites"]
        return list(sites.index[sites.open]) if len(sites) else []

    @property
    def reading(self) -> pd.DataFrame:
        """Notes on how the input was read, such as its sources, scaling and defaults."""
        return self.model.reading

    def save(self, path: PathLike) -> None:
        """Write the result, its input and its settings as one JSON file."""
        attributes = self._own
        frames = {
            name: value for name, value in attributes.items() if isinstance(value, pd.DataFrame)
        }
        document = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "kind": self._kind,
            "fingerprint": self.model.fingerprint,
            "settings": dict(self.settings),
            "certificate": self.certificate.to_dict(),
            "facts": {name: value for name, value in attributes.items() if name not in frames},
            "tables": {name: frame_to_json(frame) for name, frame in frames.items()},
            "input": {k: frame_to_json(v) for k, v in stored_tables(self.model).items()},
            "reading": self.reading.to_dict("records"),
            "source": source_of(self.model),
        }
        write_text(path, json.dumps(document, ensure_ascii=False, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote. A folder stands for the `design.json` in it."""
        path = Path(path) / "design.json" if Path(path).is_dir() else Path(path)
        document, kind = read_json(path), cls._kind
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise refusal(path, "it is not a result that robustsc saved")
        if not isinstance(version := document.get("version"), int) or version < 1:
            raise refusal(path, f"it is damaged (its format version is {version!r})")
        if version > FORMAT_VERSION:
            raise refusal(path, f"its format version {version} needs a newer robustsc")
        if document.get("kind") != kind:
            raise refusal(
                path,
                (
                    f"it holds a result for {document.get('kind')}; load it with that model's own "
                    "design class"
                ),
            )
        try:
            input_tables, result_tables = (
                {name: frame_from_json(frame) for name, frame in document[part].items()}
                for part in ("input", "tables")
            )
            notes = [(n["table"], n["place"], n["note"]) for n in document.get("reading", ())]
            model_class = next(each for each in _descendants(Dataset) if each.__name__ == kind)
            model: Any = restored(model_class, input_tables, notes, str(document.get("source", "")))
            stored = document["certificate"]
            certificate = (BilevelCertificate if "follower_gap" in stored else Certificate)(
                **stored
            )
            result = cls(
                model, certificate, document["settings"], **document["facts"], **result_tables
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise refusal(path, f"it is damaged ({error})") from None
        if model.fingerprint != document.get("fingerprint"):
            raise refusal(path, "its input was changed after it was saved")
        return replace(result, model=migrated(model, version))

    def _scenario(self, wanted: str | None, probabilities: pd.Series) -> str:
        """The name of the scenario that is wanted, or else of the likeliest."""
        name = probabilities.idxmax() if wanted is None else str(wanted)
        if name not in probabilities.index:
            raise ValueError(f"{name!r} is not a scenario{suggestion(name, probabilities.index)}")
        return name

    @property
    def _own(self) -> dict[str, Any]:
        """The fields that a subclass adds to `model`, `certificate` and `settings`, by name."""
        return {each.name: getattr(self, each.name) for each in fields(self)[3:]}

    def _lead(self) -> list[str]:
        return [str(self.certificate)]

    def _sheets(self) -> dict[str, pd.DataFrame]:
        facts = {k: v for k, v in self._own.items() if not isinstance(v, pd.DataFrame | None)}
        items = self.certificate.to_dict()
        items |= zip(("low", "high"), items.pop("interval", ()), strict=False)
        items |= facts | dict(self.settings)
        items["fingerprint"] = self.model.fingerprint
        return (
            {"summary": pd.DataFrame(list(items.items()), columns=["item", "value"], dtype=object)}
            | self.tables
            | ({"reading": self.reading} if len(self.reading) else {})
        )

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The table of sites and the table of legs that a diagram shows.

        Sites are indexed by name, with `role`, `layer`, `open` and `loss`. Legs are the arrows
        between them, and have `origin`, `destination`, `quantity` and `kind`.
        """
        raise NotImplementedError


def _descendants(base: type[Dataset]) -> list[type[Dataset]]:
    """All subclasses of `base`, with children before their own descendants.

    `load` takes the first class with the saved name, and must not pick a user's subclass that has
    the same name as the model.
    """
    children = base.__subclasses__()
    return children + [each for child in children for each in _descendants(child)]


def picture_of(
    subject: Result[Any] | Dataset, scenario: str | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of sites and of arrows that a diagram shows, for a result or an unsolved model."""
    if isinstance(subject, Dataset):
        return picture_of_input(subject, scenario)
    return subject._picture(scenario)


def require_plan(result: Result[Any]) -> None:
    if not result.certificate.has_plan:
        raise NoPlanError(f"there is no plan: {result}", result.certificate)


def no_rows() -> Any:
    """A dataclass field whose default is an empty table, for a result without a plan."""
    return field(default_factory=pd.DataFrame)


def labelled(columns: Mapping[str, Any], index: str | None = None) -> pd.DataFrame:
    """Build a table of a result from its columns.

    Text gets the dtype that it has when it is read back from a file, so that a saved table equals
    the original.
    """
    frame = pd.DataFrame(
        {
            k: pd.array(v, dtype=_TEXT_DTYPE) if np.asarray(v).dtype.kind in "OU" else v
            for k, v in columns.items()
        }
    )
    return frame.set_index(index) if index else frame


def readable(number: float) -> str:
    """A number as text, to about five significant digits.

    Large numbers, such as sums of money, are written in full and never in scientific notation.
    """
    if abs(number) >= 1000:
        return f"{number:,.1f}".removesuffix(".0")
    return f"{round(number, 9) + 0.0:.5g}"


def as_text(frame: pd.DataFrame, rows: int | None = _ROWS_SHOWN) -> str:
    table = frame.to_string(**(_display(frame) | {"max_rows": rows}), max_colwidth=60)
    return "\n".join(map(str.rstrip, table.splitlines()))


def _display(frame: pd.DataFrame) -> dict[str, Any]:
    """The options with which pandas formats a table for a summary."""
    options = {"float_format": readable, "na_rep": "", "max_rows": _ROWS_SHOWN}
    return options | {"index": any(frame.index.names), "index_names": False}
