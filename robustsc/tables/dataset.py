"""The base of every model's input: tables that are checked once and never change."""

import hashlib
import html
import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from robustsc._files import PathLike, replacing_together
from robustsc.tables.cleaning import clean
from robustsc.tables.faults import Faults, InputError, nearest, suggestion
from robustsc.tables.files import WORKBOOK_SUFFIXES, Loader, file_loader, find_grids
from robustsc.tables.layout import Cells, from_frame, from_grid, heading_score
from robustsc.tables.schema import Table, simplified
from robustsc.tables.writing import write_csv, write_workbook

# The sheet or file in which a template explains its columns.
GUIDE = "guide"


class Dataset:
    """Tables by name. Each is a DataFrame, or rows or columns from which pandas builds one.

    A table is read back as an attribute, which is a copy: use `replace` to change one.

    Raises
    ------
    InputError
        With every fault found, each naming its table, row, column and cause.
    """

    schema: ClassVar[tuple[Table, ...]]

    def __init__(self, **tables: Any) -> None:
        faults, known = Faults(), {table.name: table for table in self.schema}
        for name in tables.keys() - known.keys():
            faults.add(name, None, None, f"there is no such table{suggestion(name, known)}")
        cells = {
            name: from_frame(table, tables[name], faults)
            for name, table in known.items()
            if tables.get(name) is not None
        }
        self._accept(cells, faults, None)

    @classmethod
    def read(
        cls, path: PathLike, *, encoding: str | None = None, decimal: str | None = None
    ) -> Self:
        """Read a workbook with a sheet for each table, or a folder with a file for each.

        Parameters
        ----------
        encoding
            The code page of text files that do not declare one, such as "cp1250".
        decimal
            "." or ",", for numbers such as 1,234 where the files do not settle it.
        """
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        faults, dataset = Faults(), cls.__new__(cls)
        cells, unreadable = {}, False
        for table, loader in _match(cls.schema, find_grids(Path(path), encoding), faults):
            try:
                cells[table.name] = _load(table, loader, faults)
            except InputError as error:
                unreadable = True
                faults.add(table.name, None, None, str(error))
        if unreadable:
            faults.raise_any()
        dataset._accept(cells, faults, decimal)
        return dataset

    @classmethod
    def explain(cls) -> str:
        """Every table and column, as Markdown. Bold columns need a value in every row."""
        return "\n\n".join(table._repr_markdown_() for table in cls.schema)

    def replace(self, **tables: Any) -> Self:
        """A copy with other tables in place of these; None removes one."""
        return type(self)(**(self.tables | tables))

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an `.xlsx` workbook, or else a folder of CSV files."""
        self._write(self._stored(warn=True), Path(path), overwrite)

    def write_template(self, path: PathLike) -> None:
        """Like `write`, with every table and column and a guide that explains each."""
        guide = pd.DataFrame(
            [
                row
                for table in self.schema
                for row in (
                    (table.name, "", table.required, table.help),
                    *((table.name, c.name, c.required, c.description) for c in table.columns),
                )
            ],
            columns=["table", "column", "required", "meaning"],
        )
        guide["required"] = guide["required"].map({True: "yes", False: ""})
        tables = {table.name: getattr(self, table.name) for table in self.schema}
        self._write({GUIDE: guide} | tables, Path(path), overwrite=False)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that have rows, without the columns that are empty throughout."""
        frames = {name: getattr(self, name) for name, frame in self._frames.items() if len(frame)}
        return {name: f.loc[:, (f.notna() & (f != "")).any()] for name, f in frames.items()}

    @property
    def fingerprint(self) -> str:
        """SHA-256 of the values, which is the same whatever kind of file they came from."""
        values = {name: frame.to_dict("list") for name, frame in self._stored().items()}
        return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_") or name not in self._frames:
            raise AttributeError(f"{type(self).__name__} has no table or attribute {name!r}")
        frame = self._frames[name].reset_index(drop=True).copy()
        frame.attrs = {}
        return frame

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"inputs do not change; use .replace({name}=...) for a new one")
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._frames]

    def __repr__(self) -> str:
        sizes = [f"{name}: {len(frame):,}" for name, frame in self._frames.items() if len(frame)]
        return f"{type(self).__name__}({', '.join(sizes)})"

    def _repr_html_(self) -> str:
        parts = [
            f"<details><summary>{name} ({len(frame):,})</summary>"
            f"{frame.to_html(index=False, max_rows=20, na_rep='', border=0)}</details>"
            for name, frame in self.tables.items()
        ]
        return as_plain_html(f"<strong>{html.escape(type(self).__name__)}</strong>{''.join(parts)}")

    def _stored(self, warn: bool = False) -> dict[str, pd.DataFrame]:
        """The tables that stand for this input in a file."""
        return self.tables

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The sites and legs that a diagram shows, as for a result but without quantities."""
        raise NotImplementedError

    def _accept(self, cells: Mapping[str, Cells], faults: Faults, decimal: str | None) -> None:
        self._frames = clean(self.schema, cells, faults, decimal)
        self._check(faults)
        faults.raise_any()

    def _check(self, faults: Faults) -> None:
        """Add the faults that the schema cannot state. A faulty cell is empty by now."""

    def _write(self, tables: dict[str, pd.DataFrame], path: Path, overwrite: bool) -> None:
        if path.suffix.lower() in WORKBOOK_SUFFIXES[1:]:
            raise ValueError(f"{path}: workbooks are written as .xlsx")
        is_workbook = path.suffix.lower() == ".xlsx"
        files = {name: path / f"{name}.csv" for name in (GUIDE, *self._frames)}
        existing = [file for file in ([path] if is_workbook else files.values()) if file.exists()]
        if existing and not overwrite:
            raise FileExistsError(f"{existing[0]} exists and is left as it is; choose another name")
        if is_workbook:
            notes = {t.name: {c.name: c.description for c in t.columns} for t in self.schema}
            write_workbook(tables, path, notes)
            return
        with replacing_together([files[name] for name in tables]) as scratches:
            for frame, scratch in zip(tables.values(), scratches, strict=True):
                write_csv(frame, scratch)
        # A table left from an earlier write would be read as part of this one.
        for name in self._frames.keys() - tables.keys():
            files[name].unlink(missing_ok=True)


def as_plain_html(markup: str) -> str:
    """Keep Jupyter from typesetting a name such as `$x_1$`."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def read_table(table: Table, source: Any, faults: Faults) -> pd.DataFrame:
    """One table on its own, from a file or a DataFrame."""
    if isinstance(source, str | Path):
        cells = _load(table, file_loader(Path(source), None), faults)
    else:
        cells = from_frame(table, source, faults)
    return clean((table,), {table.name: cells}, faults, None)[table.name]


def _load(table: Table, loader: Loader, faults: Faults) -> Cells:
    return from_grid(table, loader(partial(heading_score, table)), faults)


def _match(
    schema: tuple[Table, ...], grids: list[tuple[str, Loader]], faults: Faults
) -> list[tuple[Table, Loader]]:
    spellings = {simplified(name): t for t in schema for name in (t.name, *t.synonyms)}
    found: dict[str, tuple[str, Table, Loader]] = {}
    for name, loader in grids:
        if (table := spellings.get(simplified(name))) is None:
            continue
        if table.name in found:
            faults.add(
                table.name, None, None, f"both {found[table.name][0]!r} and {name!r} give it"
            )
        found[table.name] = name, table, loader
    absent = {key: table.name for key, table in spellings.items() if table.name not in found}
    for name, _ in grids:
        if simplified(name) in (*spellings, GUIDE):
            continue
        if match := nearest(simplified(name), absent, cutoff=0.8):
            faults.add(name, None, None, f"there is no such table; did you mean {absent[match]!r}?")
        else:
            faults.warn(name, None, None, "it is not one of the tables, and is not used")
    return [(table, loader) for _, table, loader in found.values()]
