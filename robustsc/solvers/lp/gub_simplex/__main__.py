"""Compiles the simplex method into Numba's cache, by solving the smallest of programs with it."""

import numpy as np
import scipy.sparse as sp

from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.gub_simplex.batch_solver import GubSimplex
from robustsc.solvers.lp.gub_simplex.dual_simplex import advance
from robustsc.solvers.lp.gub_simplex.jit import mark_ready
from robustsc.solvers.lp.gub_simplex.layout import layout_of
from robustsc.solvers.lp.warm_started import WarmStart


def compile_now() -> None:
    rows = Rows.at_most(sp.csr_array(np.ones((1, 2))), np.ones(1))
    program = Program.linear(-np.ones(2), rows, 0.0, 1.0)
    GubSimplex(program, layout_of(rows.matrix)).pivot_through(
        [WarmStart()],
        (program.lower[None], program.upper[None]),
        (rows.floor[None], rows.limit[None]),
        Settings(),
    )
    mark_ready(advance)


if __name__ == "__main__":
    compile_now()
