"""A problem as a file that other solvers read."""

from dataclasses import replace
from pathlib import Path

import cvxpy as cp

from robustsc._files import SIGNATURE, PathLike, replacing
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.highs import Highs


def export(problem: cp.Problem, path: PathLike) -> None:
    """Write a linear or mixed-integer linear problem as an `.lp` or `.mps` file.

    Entry [i, j] of a variable `flow` is the column `flow(i,j)`. Expected leftover is written as
    its first tangents.
    """
    if Path(path).suffix not in (".lp", ".mps"):
        raise ValueError(f"{path}: the name must end in .lp or .mps")
    compiled = Compiled(problem)
    program, scale = compiled.program, compiled.scale
    if not program.is_linear:
        raise ValueError("only linear and mixed-integer linear problems can be exported")
    model = Highs(replace(program, cost=program.cost * scale, offset=program.offset * scale))
    with replacing(path) as scratch:
        model.write(scratch, compiled.column_names(), maximize=scale < 0)
        comment = "\\" if scratch.suffix == ".lp" else "*"
        scratch.write_bytes(f"{comment} {SIGNATURE}\n".encode() + scratch.read_bytes())
