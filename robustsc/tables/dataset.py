"""The base of every model's input: tables that are checked once and never change.

`likeliest_kind` tells which of several models a workbook or a folder is meant for.
"""

import hashlib
import html
import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import pandas as pd

from robustsc._files import PathLike, replacing_together
from robustsc.tables.cells import Context, Parts, Sheet
from robustsc.tables.faults import Faults, InputError, InputWarning, suggestion
from robustsc.tables.files.loading import WORKBOOK_SUFFIXES, Loader, file_loader, find_grids
from robustsc.tables.files.writing import write_csv, write_workbook
from robustsc.tables.headings import match, rename_aliases
from robustsc.tables.layout import from_frame, heading_score
from robustsc.tables.mapping import Columns, SheetMapping, Use
from robustsc.tables.reading import Finder, read_tables
from robustsc.tables.schema import Table
from robustsc.tables.sheets import GUIDE, Source, assign, use_by_name

# A note on how the input was read: the table, the row or column concerned, and a sentence such as
# "it is read as capacity".
Note = tuple[str, str, str]
# Appended to the name of the source once `replace` has changed a table.
_CHANGED = ", with changes"

# When `likeliest_kind` scores a model, each required table that is absent cancels this many
# matching headings, since headings may match by chance.
_MISSING_TABLE_PENALTY = 4
# `likeliest_kind` seeks a sheet's headings in this many of its first rows and first columns.
_HEAD_ROWS, _HEAD_COLUMNS = 20, 60


class Dataset:
    """Tables by name. Each is a DataFrame, or rows or columns from which pandas builds one.

    A table is read back as an attribute, which is a copy: use `replace` to change one. The
    keyword `columns` says what your headings mean, as for `read`.

    Raises
    ------
    InputError
        With every fault found, each naming its table, row, column and cause.
    """

    schema: ClassVar[tuple[Table, ...]]
    # The name of the file or folder that the tables came from, which a report shows.
    _source = ""

    def __init__(self, **tables: Any) -> None:
        self._take(tables, Context(Faults(), SheetMapping(tables.pop("columns", None))))

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        columns: Columns = None,
    ) -> Self:
        """Read a workbook with a sheet for each table, or a folder with a file for each.

        Parameters
        ----------
        encoding
            The code page of text files that do not declare one, such as "cp1250".
        decimal
            "." or ",", for numbers such as 1,234 where the files do not settle it.
        columns
            The mapping: what your sheets and headings mean. It is the path of a file that
            `robustsc check --write-columns` drafts, or a dict such as `{"Depots": "hubs",
            "Depots.Throughput": "capacity (thousands)", "Depots.Score": "ignore"}`.
        """
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        context = Context(Faults(), SheetMapping(columns), is_from_files=True)
        grids = find_grids(Path(path), encoding, context.mapping.files)
        dataset = read_grids(cls, grids, context, decimal)
        dataset._source = Path(path).resolve().name
        return dataset

    @classmethod
    def explain(cls) -> str:
        """Every table and column, as Markdown. Bold columns need a value in every row."""
        return "\n\n".join(table._repr_markdown_() for table in cls.schema)

    def replace(self, **tables: Any) -> Self:
        """A copy with other tables in place of these; None removes one."""
        other = type(self)(**(self.tables | tables))
        kept = [note for note in self._notes if note[0] not in tables]
        other._notes = list(dict.fromkeys(kept + other._notes))
        other._source = self._source and f"{self._source.removesuffix(_CHANGED)}{_CHANGED}"
        return other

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
    def reading(self) -> pd.DataFrame:
        """Notes on each source, scaling, transposition, default and omission in reading."""
        order = {table.name: k for k, table in enumerate(self.schema)}
        notes = sorted(self._notes, key=lambda note: order.get(note[0], len(order)))
        return pd.DataFrame(notes, columns=["table", "place", "note"], dtype=str)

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
        """The tables as they are saved in a file. With `warn`, a subclass warns of what is lost."""
        return self.tables

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The tables of sites and of arrows that a diagram shows, without quantities of flow."""
        raise NotImplementedError

    def _take(self, tables: dict[str, Any], context: Context) -> None:
        """Read and check tables that are given in memory."""
        known = [table.name for table in self.schema]
        for name in tables.keys() - set(known):
            context.faults.add(name, None, None, f"there is no such table{suggestion(name, known)}")
        given = {name: data for name, data in tables.items() if data is not None}
        self._accept({name: [partial(_in_memory, data)] for name, data in given.items()}, context)

    def _accept(
        self, finders: Mapping[str, Sequence[Finder]], context: Context, decimal: str | None = None
    ) -> None:
        """Read the sheets that `finders` locate, check them, and raise if there is any fault."""
        self._frames = read_tables(self.schema, finders, context, decimal, self._arrange)
        self._check(context.faults)
        context.faults.raise_any()
        self._notes: list[Note] = list(context.faults.notes)

    def _arrange(self, parts: Parts, context: Context) -> None:
        """Make every sheet call each site by the same name, in place, before the sheets are joined.

        By default this replaces aliases, such as ids, by the sites' names.
        """
        rename_aliases(self.schema, parts, "site")

    def _check(self, faults: Faults) -> None:
        """Add the faults that the schema cannot express. Faulty cells are already emptied."""

    def _spelled_out(self, version: int) -> dict[str, pd.DataFrame]:
        """The tables of a saved result that rely on a default that later file formats do not share.

        `version` is the file's format version. The tables are returned with its default written in,
        so that they keep their meaning.
        """
        return {}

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


Model = TypeVar("Model", bound=Dataset)


def read_grids(
    kind: type[Model], grids: list[tuple[str, Loader]], context: Context, decimal: str | None
) -> Model:
    """Build a model of the class `kind` from the named sheets that `find_grids` gives."""
    dataset, finders = kind.__new__(kind), defaultdict(list)
    for source in assign(kind.schema, grids, context):
        for table in source.use.tables:
            finders[table.name].append(source.sheet)
    dataset._accept(finders, context, decimal)
    return dataset


# The functions below give other packages access to a dataset's private parts. They are not methods,
# so that every public method of a model is meant for users.
def stored_tables(dataset: Dataset) -> dict[str, pd.DataFrame]:
    """The tables to save, with a warning of anything that they leave out."""
    return dataset._stored(warn=True)


def restored(
    kind: type[Model],
    tables: dict[str, pd.DataFrame],
    notes: Iterable[Sequence[str]],
    source: str = "",
) -> Model:
    """Rebuild a dataset from the result of `stored_tables`, in this or an earlier release."""
    dataset = kind.__new__(kind)
    dataset._take(tables, Context(Faults(), is_stored=True))
    dataset._notes = [(table, place, sentence) for table, place, sentence in notes]
    dataset._source = source
    return dataset


def migrated(dataset: Model, version: int) -> Model:
    """A dataset from a result of format `version`, rewritten to mean the same in this release."""
    if not (changed := dataset._spelled_out(version)):
        return dataset
    return restored(type(dataset), dataset._stored() | changed, dataset._notes, dataset._source)


def source_of(dataset: Dataset) -> str:
    """The name of the file or folder that the tables came from, or "" if there is none."""
    return dataset._source


def read_without_notes(kind: type[Model], path: PathLike) -> Model:
    """Read a bundled case, and drop the notes on how it was read, which are of no use to a user."""
    dataset = kind.read(path)
    dataset._notes = []
    return dataset


def picture_of_input(dataset: Dataset, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    return dataset._picture(scenario)


def as_plain_html(markup: str) -> str:
    """Wrap HTML so that Jupyter does not typeset a name such as `$x_1$` as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def read_table(table: Table, source: Any, faults: Faults) -> pd.DataFrame:
    """Read one table on its own, from a file or a DataFrame."""
    find: Finder = partial(_in_memory, source)
    if isinstance(source, str | Path):
        find = Source(Path(source).stem, file_loader(Path(source), None), Use((table,))).sheet
    faults.has_mapping = False
    return read_tables((table,), {table.name: [find]}, Context(faults))[table.name]


def _in_memory(data: Any, table: Table, context: Context) -> Sheet:
    return from_frame(table, data, context)


def likeliest_kind(
    kinds: Sequence[type[Dataset]],
    path: PathLike,
    encoding: str | None = None,
    columns: Columns = None,
) -> type[Dataset]:
    """The model whose schema explains the most sheets and headings. A tie goes to the first."""
    with warnings.catch_warnings():
        # The caller goes on to read the files in full, which gives the same warnings again.
        warnings.simplefilter("ignore", InputWarning)
        grids = find_grids(Path(path), encoding, SheetMapping(columns).files)
        return max(kinds, key=lambda kind: _schema_score(kind.schema, grids, SheetMapping(columns)))


def _schema_score(
    schema: tuple[Table, ...], grids: list[tuple[str, Loader]], mapping: SheetMapping
) -> int:
    """How well the sheets fit a schema: the headings matched, less a penalty for missing tables."""
    context, fits = Context(Faults(), mapping), dict[str, int]()
    for name, loader in grids:
        use = mapping.of_sheet(name, schema) or use_by_name(name, schema)
        for table in use.tables if use else ():
            # The headings of routes are not scored. Every model has that table, and it may be long
            # to load, or be a matrix without headings to go by.
            fit = 0 if table.name == "routes" else _headings_score(table, name, loader, context)
            fits[table.name] = max(fit, fits.get(table.name, 0))
    absent = sum(table.required and table.name not in fits for table in schema)
    return sum(fits.values()) - _MISSING_TABLE_PENALTY * absent


def _headings_score(table: Table, source: str, loader: Loader, context: Context) -> int:
    """How many columns a sheet's likeliest row of headings names, less required ones it lacks."""
    score = partial(heading_score, [table], source, context)
    try:
        rows = [row[:_HEAD_COLUMNS] for row in loader(score).rows[:_HEAD_ROWS]]
    except InputError:
        return 0
    headings = match(table, max(rows, key=score, default=[]), source, context)
    named = {heading.column.name for heading in headings if heading.column}
    return len(named) - sum(c.required and c.name not in named for c in table.columns)
