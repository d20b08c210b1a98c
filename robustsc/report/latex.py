"""Tables for LaTeX."""

from itertools import groupby
from typing import Any

import pandas as pd

from robustsc._files import PathLike, write_text
from robustsc.results import readable

_ESCAPES = str.maketrans(
    {special: f"\\{special}" for special in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, LaTeX would read [ or * as an option of the preceding \\.
        "[": "{[}",
        "*": "{*}",
        "\n": " ",
        "→": r"$\rightarrow$",
        "−": "$-$",
        "α": r"$\alpha$",
        "λ": r"$\lambda$",
    }
)


def write_latex(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a `tabular` for the package booktabs, with LaTeX's special characters escaped.

    The index is written unless it is unnamed and only numbers the rows. Each level of the columns
    is a row of headings.
    """
    index = frame.index
    has_labels = any(name is not None for name in index.names) or not _numbers_rows(index)
    levels = [index.get_level_values(k) for k in range(index.nlevels)] if has_labels else []
    columns = [*levels, *(column for _, column in frame.items())]
    alignment = "".join("r" if column.dtype.kind in "fiu" else "l" for column in columns)
    headings = [each if frame.columns.nlevels > 1 else (each,) for each in frame.columns]
    lines = [
        f"\\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        *(_spanning(headings, depth, len(levels)) for depth in range(1, frame.columns.nlevels)),
        _row([*(level.name for level in levels), *(each[-1] for each in headings)]),
        r"\midrule",
        *map(_row, zip(*map(_aligned, columns), strict=True)),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    write_text(path, "\n".join(lines) + "\n")


def _aligned(column: Any) -> Any:
    """The column's cells, with floats padded to equal decimals so that their points line up."""
    if column.dtype.kind != "f":
        return column
    texts = [_text(cell) for cell in column]
    decimals = max((len(text.partition(".")[2]) for text in texts), default=0)
    if not decimals or any(letter.isalpha() for text in texts for letter in text):
        return texts
    parts = (text.partition(".") for text in texts)
    return [
        integer_part and f"{integer_part}.{fraction:0<{decimals}}"
        for integer_part, _, fraction in parts
    ]


def _numbers_rows(index: pd.Index) -> bool:
    """Whether `index` only numbers the rows from 0, in any order.

    Any other integers may be meaningful labels, such as years.
    """
    return index.dtype.kind in "iu" and sorted(index) == list(range(len(index)))


def _spanning(headings: list[tuple[Any, ...]], depth: int, indent: int) -> str:
    """The LaTeX row for level `depth` (from 1) of multi-level column `headings`.

    Each heading spans the neighbouring columns that share it. The first `indent` cells, which stand
    above the index, are empty.
    """
    cells = [""] * indent
    for above, group in groupby(headings, lambda each: each[:depth]):
        cells.append(f"\\multicolumn{{{len(list(group))}}}{{c}}{{{_escaped(above[-1])}}}")
    return " & ".join(cells) + r" \\"


def _row(cells: Any) -> str:
    return " & ".join(map(_escaped, cells)) + r" \\"


def _escaped(cell: Any) -> str:
    return _text(cell).translate(_ESCAPES)


def _text(cell: Any) -> str:
    if isinstance(cell, tuple | list):
        return ", ".join(map(_text, cell))
    if pd.isna(cell):
        return ""
    return readable(cell) if isinstance(cell, float) else str(cell)
