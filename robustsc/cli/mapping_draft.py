"""A draft of the mapping, the file that says what a user's sheets and headings mean.

The draft has a question mark wherever the user must supply the meaning.
"""

import json
import textwrap
import warnings
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import pandas as pd

from robustsc._files import PathLike, write_text
from robustsc.tables.cells import Context
from robustsc.tables.dataset import Dataset, read_grids
from robustsc.tables.faults import Faults, InputError, InputWarning
from robustsc.tables.files.grid import as_text, is_blank, text_of
from robustsc.tables.files.loading import Loader, find_grids
from robustsc.tables.headings import match
from robustsc.tables.mapping import OPEN, Columns, SheetMapping, key_of
from robustsc.tables.schema import Table
from robustsc.tables.sheets import first_rows
from robustsc.tables.unused import is_remark

# The tables that a sheet most likely holds if neither its name nor the mapping says which. The
# draft lists their columns.
_COMMON_TABLES = ("sites", "routes", "demand")


def write_draft(
    kind: type[Dataset],
    path: PathLike,
    file: Path,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Columns = None,
) -> int:
    """Write a draft mapping for the tables at `path` to `file`, and count its unanswered lines.

    If `file` is among the mappings in `columns`, its lines are kept and new questions are added.
    Any other existing file is refused.
    """
    context = Context(Faults(), SheetMapping(columns), is_from_files=True)
    is_continued = file.resolve() in context.mapping.files
    if file.exists() and not is_continued:
        raise FileExistsError(
            f"{file} exists and is left as it is. To add to it what is still open, give it as "
            "--columns too"
        )
    grids = find_grids(Path(path), encoding, context.mapping.files)
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore", InputWarning)
        read_grids(kind, grids, context, decimal)
    lines = _draft_lines(kind.schema, grids, context)
    earlier = text_of(file) if is_continued else ""
    if file.suffix.lower() == ".json" or earlier.lstrip().startswith("{"):
        entries = {theirs: ours for _, theirs, ours in lines if ours}
        write_text(file, json.dumps(entries, ensure_ascii=False, indent=1) + "\n")
    elif is_continued:
        existing_keys = {
            key_of(line.rpartition("=")[0]).strip('"') for line in earlier.splitlines()
        }
        existing_keys = {key for key in existing_keys if not key.startswith("#")}
        new = [line for line in lines if line[2] == OPEN and key_of(line[1]) not in existing_keys]
        write_text(file, "\n".join([earlier.rstrip(), *map(_formatted, new)]) + "\n")
    else:
        write_text(file, "\n".join([_introduction(kind.schema), *map(_formatted, lines)]) + "\n")
    return sum(ours == OPEN for _, _, ours in lines)


def _draft_lines(
    schema: tuple[Table, ...], grids: list[tuple[str, Loader]], context: Context
) -> list[tuple[str, str, str]]:
    """The lines of the draft, each as a comment, the user's name and our meaning.

    Headings that the reader understands without help appear only in a comment.
    """
    answered, questions = dict(context.mapping.lines), dict(context.faults.questions)
    lines = []

    def add(key: str, otherwise: str = "", comment: str = "") -> None:
        cause, answers = questions.pop(key, ("", {}))
        if cause and not comment:
            options = (f"{condition}: {answer}" for answer, condition in answers.items())
            comment = ". ".join([f"{key}: {cause.partition('. If it is a column')[0]}", *options])
        ours = answered.pop(key_of(key), ("", OPEN if cause else otherwise))[1]
        lines.append((comment, key, ours))

    heads = {name: first_rows(loader) or [] for name, loader in grids}
    names = {as_text(cell) for rows in heads.values() for row in rows[1:] for cell in row[:3]}
    for name, rows in heads.items():
        understood = dict(context.understood.get(name, {}))
        if name in questions and not understood and key_of(name) not in answered:
            row = max(
                rows[:20], key=lambda row: sum(not is_blank(cell) for cell in row), default=[]
            )
            headings = [as_text(cell) for cell in row]
            known = defaultdict[int, list[str]](list)
            for table in (each for each in schema if each.name in _COMMON_TABLES):
                for matched in match(table, headings, name, context):
                    known[matched.position].append(table.name)
            shown = [
                heading + f" (known in {', '.join(known.get(k, ()))})" * (k in known)
                for k, heading in enumerate(headings[:20])
                if heading
            ]
            add(name, comment=f"\nIts headings: {'; '.join(shown)}")
            for heading in _unknown_headings(headings, set(known), names):
                add(f"{name}.{heading}", OPEN)
        elif understood:
            meaning = understood.pop("")
            read = ", ".join(f"{heading} = {column}" for heading, column in understood.items())
            lines.append((f"\nRead already: {read}", "", ""))
            if key_of(name) not in answered and meaning not in _COMMON_TABLES:
                lines += [(f"{t.name}: {t.help}", "", "") for t in schema if t.name == meaning]
            add(name, meaning)
        for key in [each for each in questions if each == name or each.startswith(f"{name}.")]:
            add(key)
    return lines + [("", theirs, ours) for theirs, ours in answered.values()]


def _unknown_headings(headings: list[str], known: set[int], names: set[str]) -> list[str]:
    """The headings of an unidentified sheet whose meaning the user must supply.

    `known` are the positions of the headings that one of `_COMMON_TABLES` recognises, and `names`
    are the texts in the first columns of all sheets.
    """
    # Several headings that are names from the sheets, or periods, suggest a matrix. Its headings
    # are data, and need no lines in the mapping.
    if sum(heading in names or heading[:1].isdigit() for heading in filter(None, headings)) > 1:
        return []
    return [
        heading
        for k, heading in enumerate(headings)
        if heading and k not in known and not is_remark(pd.Series([], name=heading), k, headings)
    ]


def _formatted(line: tuple[str, str, str]) -> str:
    """One line of the draft as text, below its comment."""
    comment, theirs, ours = line
    parts = [""] * comment.startswith("\n") + _commented(comment.strip())
    theirs = " ".join(theirs.split())
    quote = '"' * theirs.startswith(("#", '"', "'"))
    return "\n".join(parts + [f"{quote}{theirs}{quote} = {ours}"] * bool(theirs))


def _commented(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="#   ")


def _introduction(schema: tuple[Table, ...]) -> str:
    """The comment at the top of a draft, which lists the answers that may be given."""
    roles = [
        f"{role}s"
        for column in schema[0].columns
        if column.name == "role"
        for role in column.choices
    ]
    paragraphs = [
        f"What the sheets and headings mean. Put an answer in place of each {OPEN}.",
        f"A sheet is ignore, a role ({', '.join(roles)}) or a table: "
        f"{', '.join(table.name for table in schema)}. Lanes may name their ends, as in routes "
        "(hubs to markets).",
        "A heading is ignore or a column of its table, perhaps with (thousands) or (sum) after it.",
        *(
            f"{t.name}: {', '.join(c.name for c in t.columns)}"
            for t in schema
            if t.name in _COMMON_TABLES
        ),
    ]
    return "\n".join(line for paragraph in paragraphs for line in _commented(paragraph))
