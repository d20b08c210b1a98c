"""Which of several models some files are for."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from robustsc._files import PathLike
from robustsc.tables.cells import Context
from robustsc.tables.dataset import Dataset
from robustsc.tables.faults import Faults, InputError, InputWarning
from robustsc.tables.files import Loader, find_grids
from robustsc.tables.headings import match
from robustsc.tables.layout import heading_score
from robustsc.tables.mapping import Columns, SheetMapping
from robustsc.tables.schema import Table
from robustsc.tables.sheets import use_by_name

# A required table that is absent outweighs so many headings that happen to fit.
_ABSENT = 4
_HEAD_ROWS, _HEAD_COLUMNS = 20, 60


def likeliest_kind(
    kinds: Sequence[type[Dataset]],
    path: PathLike,
    encoding: str | None = None,
    columns: Columns = None,
) -> type[Dataset]:
    """The one whose schema explains the most sheets and headings. A tie goes to the first."""
    with warnings.catch_warnings():
        # The reading that follows gives them again.
        warnings.simplefilter("ignore", InputWarning)
        grids = find_grids(Path(path), encoding, SheetMapping(columns).files)
        return max(kinds, key=lambda kind: _fit(kind.schema, grids, SheetMapping(columns)))


def _fit(schema: tuple[Table, ...], grids: list[tuple[str, Loader]], mapping: SheetMapping) -> int:
    context, fits = Context(Faults(), mapping), dict[str, int]()
    for name, loader in grids:
        use = mapping.of_sheet(name, schema) or use_by_name(name, schema)
        for table in use.tables if use else ():
            # Every model has routes, which may be long, or a matrix with no headings to go by.
            fit = 0 if table.name == "routes" else _headings_fit(table, name, loader, context)
            fits[table.name] = max(fit, fits.get(table.name, 0))
    absent = sum(table.required and table.name not in fits for table in schema)
    return sum(fits.values()) - _ABSENT * absent


def _headings_fit(table: Table, source: str, loader: Loader, context: Context) -> int:
    """The columns that a sheet's best row names, less the required ones that it does not."""
    score = partial(heading_score, [table], source, context)
    try:
        rows = [row[:_HEAD_COLUMNS] for row in loader(score).rows[:_HEAD_ROWS]]
    except InputError:
        return 0
    headings = match(table, max(rows, key=score, default=[]), source, context)
    named = {heading.column.name for heading in headings if heading.column}
    return len(named) - sum(c.required and c.name not in named for c in table.columns)
