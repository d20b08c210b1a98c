"""The numbered columns of a robust model, and the way back from them to cvxpy."""

import copy
from typing import Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine
from robustsc.solvers.cvxpy_bridge.leaves import dense, held_by


class Columns:
    """Column 0 is the number one. Others are entries of variables, or placeholders for later.

    Attributes
    ----------
    blocks
        Each variable with its first column, by its id.
    is_nonnegative
        Whether each column is known to be so.
    """

    def __init__(self) -> None:
        self.blocks: dict[int, tuple[cp.Variable, int]] = {}
        self.is_nonnegative = np.ones(1, dtype=bool)

    def __len__(self) -> int:
        return len(self.is_nonnegative)

    def copy(self) -> Self:
        other = copy.copy(self)
        other.blocks = dict(self.blocks)
        return other

    def placeholders(self, count: int, is_nonnegative: Array | bool = False) -> Array:
        self.is_nonnegative = np.append(self.is_nonnegative, np.full(count, is_nonnegative))
        return np.arange(len(self) - count, len(self))

    def of(self, variable: cp.Variable, is_nonnegative: Array | bool = False) -> Array:
        """The columns of `variable`, row by row. They are added if it is new."""
        if variable.id not in self.blocks:
            self.blocks[variable.id] = variable, len(self)
            self.placeholders(variable.size, is_nonnegative)
        return self.blocks[variable.id][1] + np.arange(variable.size)

    def new(self, count: int, is_nonnegative: Array | bool = False) -> Array:
        """The columns of a new variable."""
        if not count:
            return np.zeros(0, dtype=int)
        lower = np.where(np.full(count, is_nonnegative), 0, -np.inf)
        bounds = [lower, np.inf] if np.any(is_nonnegative) else None
        return self.of(cp.Variable(count, bounds=bounds), is_nonnegative)

    def expression(self, rows: Biaffine) -> cp.Expression:
        """`rows`, which hold no data and no placeholder."""
        is_constant, used = rows.column == 0, np.zeros(len(self), dtype=bool)
        constant = np.bincount(rows.row[is_constant], rows.value[is_constant], rows.size)
        terms = rows.where(~is_constant)
        used[terms.column] = True
        variables = [v for v, start in self.blocks.values() if used[start : start + v.size].any()]
        if not variables:
            return cp.Constant(constant.astype(float))
        order, place = np.concatenate([self.of(v) for v in variables]), np.full(len(self), -1)
        place[order] = np.arange(len(order))
        matrix = sp.csr_array(
            (terms.value, (terms.row, place[terms.column])), (rows.size, len(order))
        )
        flat = [v if v.ndim == 1 else cp.vec(v, order="C") for v in variables]
        return matrix @ cp.hstack(flat) + constant

    def values(self) -> Array:
        """What the variables hold, with zero for those that hold nothing."""
        x = np.zeros(len(self))
        x[0] = 1
        for variable, start in self.blocks.values():
            if (value := held_by(variable)) is not None:
                x[start : start + variable.size] = dense(value).ravel()
        return x


def looked_up(columns: Array, among: Array) -> Array:
    """Where each of `columns` stands in `among`, or −1."""
    place = np.full(max(columns.max(initial=0), among.max(initial=0)) + 1, -1)
    place[among] = np.arange(len(among))
    return place[columns]
