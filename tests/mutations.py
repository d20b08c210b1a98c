"""Damaged copies of a text file, for the readers of other people's formats."""

import numpy as np

_WORDS = [
    "",
    "nan",
    "inf",
    "-1e400",
    "1e30",
    "-1",
    "0",
    "ENDATA",
    "RHS",
    "'MARKER'",
    "x\0y",
    "é",
    "²",
]


def mutated(text, seed):
    """`text` with a line or a field deleted, repeated, moved or replaced, or cut short."""
    random, lines = np.random.default_rng(seed), text.splitlines()
    at, other = random.integers(len(lines), size=2)
    fields, indent = lines[at].split() or [""], " " * lines[at].startswith(" ")
    place, kind = random.integers(len(fields)), random.integers(7)
    if kind == 0:
        return text[: random.integers(len(text))]
    if kind == 1:
        del lines[at]
    elif kind == 2:
        lines.insert(other, lines[at])
    elif kind == 3:
        lines[at], lines[other] = lines[other], lines[at]
    elif kind == 4:
        lines[at] = " " * (not indent) + lines[at].strip()
    else:
        fields[place] = random.choice(_WORDS if kind == 5 else text.split())
        lines[at] = indent + " ".join(fields)
    return "\n".join(lines)
