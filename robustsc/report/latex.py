"""Tables for LaTeX."""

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
        # After the end of a row, these two would be read as its options.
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
    """Write a `tabular` for the package booktabs. Text stays text."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    alignment = "".join("r" if dtype.kind in "fiu" else "l" for dtype in frame.dtypes)
    lines = [
        f"\\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _row(frame.columns),
        r"\midrule",
        *map(_row, frame.itertuples(index=False)),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    write_text(path, "\n".join(lines) + "\n")


def _row(cells: Any) -> str:
    return " & ".join(_text(cell).translate(_ESCAPES) for cell in cells) + r" \\"


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    return readable(cell) if isinstance(cell, float) else str(cell)
