"""The translation of cvxpy expressions into `Biaffine` vectors.

An atom with uncertain arguments must be listed in the table in `atoms`. Otherwise it is refused,
with an error that names it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import pairs
from robustsc._checks import Array
from robustsc.solvers.cvxpy_bridge.atoms import LINEAR, PRODUCTS, Role, role_of
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    NotUnderstoodError,
    parameters_in,
)
from robustsc.solvers.cvxpy_bridge.leaves import bounds_of, dense

# The kinds of node: a constant; a function of here-and-now decisions only; and one that holds an
# uncertain parameter or an adaptive variable. A node has the greatest kind among its arguments.
_NUMBER, _CERTAIN, _UNCERTAIN = range(3)


@dataclass(frozen=True)
class Maxima:
    """Placeholder columns that each stand for a maximum of biaffine pieces.

    Entry k of `pieces` belongs to the column `owner[k]`. A piece may hold the placeholders of
    earlier maxima.
    """

    pieces: Biaffine
    owner: Array


class BiaffineReader:
    """A callable that turns an expression into a `Biaffine` of its entries in row-major order.

    A maximum of uncertain terms becomes a placeholder column. Any other convex term must be free of
    uncertainty, and becomes an epigraph variable. A concave term is read as the negative of a
    convex one.

    Attributes
    ----------
    adaptive
        The columns of the wait-and-see decisions, which may depend on the data.
    maxima
        The placeholders, with their pieces.
    epigraphs
        Each epigraph variable, with the convex term that it must lie above.
    convex
        The columns of the placeholders and epigraph variables. They only bound their terms from
        above, so their coefficients must be nonnegative.
    """

    def __init__(self, data: Mapping[int, Array]) -> None:
        """`data` maps each uncertain parameter's id to its entries' indices in the data vector."""
        self.columns, self.data = Columns(), data
        self.adaptive, self.convex = np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        self.epigraphs: list[tuple[cp.Variable, cp.Expression]] = []
        self.maxima: list[Maxima] = []
        self._adapting: set[int] = set()
        # These caches are keyed by `id(node)`. Each entry keeps its node alive, so that Python
        # cannot reuse the id for another.
        self._kinds: dict[int, tuple[Any, int]] = {}
        self._read: dict[int, tuple[Any, Biaffine]] = {}

    def adapt(self, variables: list[cp.Variable], columns: Array) -> None:
        """Declare `columns`, which are entries of `variables`, as wait-and-see decisions."""
        self._adapting, self.adaptive = {each.id for each in variables}, columns
        self.columns.is_nonnegative[columns] = False
        self._kinds.clear()

    def may_vary(self, node: Any) -> bool:
        """Whether `node` holds an uncertain parameter, or a variable with an adaptive entry."""
        return self._kind(node) == _UNCERTAIN

    def varies(self, rows: Biaffine) -> bool:
        """Whether `rows` depend on the data: directly, or through adaptive columns or maxima."""
        dependent = np.concatenate([self.adaptive, *(each.owner for each in self.maxima)])
        return bool(rows.datum.any() or np.isin(rows.column, dependent).any())

    def __call__(self, node: cp.Expression) -> Biaffine:
        if id(node) not in self._read:
            self._read[id(node)] = node, self._rows(node)
        return self._read[id(node)][1]

    def _kind(self, node: Any) -> int:
        if id(node) not in self._kinds:
            if isinstance(node, cp.Variable):
                kind = _UNCERTAIN if node.id in self._adapting else _CERTAIN
            elif isinstance(node, cp.Parameter):
                kind = _UNCERTAIN if node.id in self.data else _NUMBER
            elif role_of(node) is not Role.OTHER or isinstance(node, cp.Constraint):
                kind = max(map(self._kind, node.args))
            else:
                leaves = node.variables() + parameters_in(node) if node.args else []
                kind = max(map(self._kind, leaves), default=_NUMBER)
            self._kinds[id(node)] = node, kind
        return self._kinds[id(node)][1]

    def _rows(self, node: Any) -> Biaffine:
        if node.is_complex():
            raise NotUnderstoodError("a robust model must be real", node)
        if self._kind(node) == _NUMBER:
            return _numbers(node.value, node)
        if isinstance(node, cp.Variable):
            return Biaffine.single(self.columns.of(node, bounds_of(node)[0].ravel() >= 0))
        if isinstance(node, cp.Parameter):
            return Biaffine.single(datum=self.data[node.id].ravel())
        role = role_of(node)
        if role in LINEAR | PRODUCTS or role is Role.QUOTIENT:
            return self._affine(node, role)
        if role is Role.POWER and node.p.value == 1:
            return self(node.args[0])
        if self.may_vary(node):
            if not all(isinstance(each, cp.Expression) for each in node.args) or isinstance(
                node, CounterpartAtom
            ):
                raise NotUnderstoodError("this term may hold nothing uncertain or adaptive", node)
            if any(self.varies(self(each)) for each in node.args):
                return self._piecewise(node, role)
        return self._epigraph(node)

    def _affine(self, node: Any, role: Role) -> Biaffine:
        """Read a linear atom, a product or a quotient."""
        if role is Role.IDENTITY:
            return self(node.args[0])
        if role is Role.NEGATION:
            return -self(node.args[0])
        if role is Role.ADDITION:
            return Biaffine.total([self._broadcast(each, node) for each in node.args]).merged()
        if role is Role.SELECTION:
            return self._selection(node)
        if role is Role.SUM:
            return self(node.args[0]).summed(_reduced(node), node.size)
        if role is Role.ENTRYWISE_PRODUCT:
            left, right = (self._broadcast(each, node) for each in node.args)
            i, j = right.terms_of(left.row)
            return self._product(node, left, i, right, j, left.row[i])
        if role is Role.QUOTIENT:
            return self._quotient(node)
        if role is Role.MATRIX_PRODUCT and max(each.ndim for each in node.args) <= 2:
            return self._matrix_product(node)
        nonconstant = [k for k, each in enumerate(node.args) if self._kind(each) != _NUMBER]
        return (
            self._bilinear(node) if len(nonconstant) == 2 else self._linear_map(node, *nonconstant)
        )

    def _quotient(self, node: Any) -> Biaffine:
        if self._kind(node.args[1]) != _NUMBER:
            raise NotUnderstoodError("the model must be affine in its uncertain parameters", node)
        divisor = np.broadcast_to(dense(node.args[1].value), node.shape).ravel()
        if not divisor.all():
            raise NotUnderstoodError("the model divides by zero", node)
        return self._broadcast(node.args[0], node).times(1 / divisor)

    def _broadcast(self, part: Any, parent: Any) -> Biaffine:
        """Read the argument `part`, broadcast to the shape of the atom `parent`."""
        if part.shape == parent.shape:
            return self(part)
        return self(part)[np.broadcast_to(_positions(part), parent.shape).ravel()]

    def _selection(self, node: Any) -> Biaffine:
        """Read an atom that rearranges entries, by applying it to their positions.

        The positions count from one, so that a zero which the atom fills in selects nothing.
        """
        starts = np.cumsum([1, *(each.size for each in node.args)])
        positions = [
            1.0 * start + _positions(a) for a, start in zip(node.args, starts, strict=False)
        ]
        chosen = dense(node.numeric(positions)).ravel().astype(int) - 1
        parts = [self(each) for each in node.args]
        return (parts[0] if len(parts) == 1 else Biaffine.stack(parts))[chosen]

    def _matrix_product(self, node: Any) -> Biaffine:
        left, right = map(self, node.args)
        inner = (node.args[0].shape or (1,))[-1]
        width = right.size // inner
        i, j = pairs(left.row % inner, right.row // width)
        row = left.row[i] // inner * width + right.row[j] % width
        return self._product(node, left, i, right, j, row)

    def _bilinear(self, node: Any) -> Biaffine:
        """Read a product such as `kron` or `convolve`, by evaluating it on test arguments.

        For each entry of the first argument, an entry of the result takes at most one entry of the
        second. To find which, the atom is evaluated with a unit vector as its first argument, and
        the position numbers 1, 2, 3, ... as its second.
        """
        (first, second), (left, right) = node.args, map(self, node.args)
        images = []
        for position in range(first.size):
            values = [1.0 * (_positions(first) == position), 1.0 + _positions(second)]
            images.append(sp.coo_array(dense(node.numeric(values)).reshape(1, -1)))
        table = sp.coo_array(sp.vstack(images))
        pair, i = left.terms_of(table.row)
        term, j = right.terms_of(table.data.round().astype(int)[pair] - 1)
        return self._product(node, left, i[term], right, j, table.col[pair[term]].astype(np.int64))

    def _product(
        self, node: Any, left: Biaffine, i: Array, right: Biaffine, j: Array, row: Array
    ) -> Biaffine:
        """Sum the products of term i[k] of `left` and term j[k] of `right` into entry row[k].

        A product of two decisions, or of two uncertain numbers, is not biaffine and is refused.
        """
        if (both := (left.column[i] > 0) & (right.column[j] > 0)).any():
            if np.isin([left.column[i][both], right.column[j][both]], self.convex).any():
                raise NotUnderstoodError(
                    "a maximum, absolute value or other convex term may not be multiplied by a "
                    "decision, or by another such term",
                    node,
                )
            raise NotUnderstoodError("two decisions may not be multiplied", node)
        if (left.datum[i] * right.datum[j]).any():
            raise NotUnderstoodError("two uncertain numbers may not be multiplied", node)
        column, datum = left.column[i] + right.column[j], left.datum[i] + right.datum[j]
        return Biaffine(node.size, row, column, datum, left.value[i] * right.value[j]).merged()

    def _linear_map(self, node: Any, k: int) -> Biaffine:
        """Read any other atom that is linear in its argument k, by applying it to unit vectors."""
        images = []
        values = [None if at == k else dense(each.value) for at, each in enumerate(node.args)]
        for position in range(node.args[k].size):
            values[k] = 1.0 * (_positions(node.args[k]) == position)
            images.append(sp.coo_array(dense(node.numeric(values)).reshape(1, -1)))
        matrix = sp.coo_array(sp.vstack(images))
        return self(node.args[k])[matrix.row].times(matrix.data).summed(matrix.col, node.size)

    def _piecewise(self, node: Any, role: Role) -> Biaffine:
        """Read a piecewise linear atom of uncertain terms as placeholders for maxima."""
        first = self(node.args[0])
        sign = np.array([-1.0 if role in (Role.ENTRYWISE_MINIMUM, Role.MINIMUM) else 1.0])
        if role in (Role.ENTRYWISE_MAXIMUM, Role.ENTRYWISE_MINIMUM):
            pieces = Biaffine.stack([self._broadcast(each, node) for each in node.args])
            entry = np.tile(np.arange(node.size), len(node.args))
        elif role in (Role.MAXIMUM, Role.MINIMUM):
            pieces, entry = first, _reduced(node)
        elif role in (Role.ABSOLUTE_VALUE, Role.ONE_NORM, Role.INFINITY_NORM):
            pieces, is_reduced = Biaffine.stack([first, -first]), role is Role.INFINITY_NORM
            entry = np.tile(_reduced(node) if is_reduced else np.arange(first.size), 2)
        else:
            raise NotUnderstoodError(
                "only sums, products with numbers, maxima, minima, absolute values, pos and the 1 "
                "and infinity norms may hold what is uncertain or adaptive",
                node,
            )
        columns = self.columns.placeholders(entry.max() + 1)
        self.maxima.append(Maxima(replace(pieces, value=sign * pieces.value), columns[entry]))
        self.convex = np.append(self.convex, columns)
        greatest = Biaffine.single(columns, value=sign[0])
        return greatest.summed(_reduced(node), node.size) if role is Role.ONE_NORM else greatest

    def _epigraph(self, node: Any) -> Biaffine:
        """Read a convex or concave term without uncertainty as a new epigraph variable."""
        if not node.is_dcp():
            raise NotUnderstoodError("the model must be convex by the rules of cvxpy", node)
        sign, above = 1.0 if node.is_convex() else -1.0, cp.Variable(node.shape)
        self.epigraphs.append((above, sign * node))
        columns = self.columns.of(above)
        self.convex = np.append(self.convex, columns)
        return Biaffine.single(columns, value=sign)


def _numbers(value: Any, node: Any) -> Biaffine:
    if value is None:
        raise NotUnderstoodError("a parameter has neither a value nor a set", node)
    if sp.issparse(value):
        entries = sp.coo_array(value)
        row = np.ravel_multi_index(entries.coords, entries.shape)
        return Biaffine.of(node.size, row, value=entries.data)
    flat = np.ravel(np.asarray(value, dtype=float))
    if np.isnan(flat).any():
        raise NotUnderstoodError("the problem's data hold NaN", node)
    return Biaffine.of(node.size, np.flatnonzero(flat), value=flat[flat != 0])


def _positions(node: Any) -> Array:
    return np.arange(node.size).reshape(node.shape)


def _reduced(node: Any) -> Array:
    """For an atom that reduces along an axis, the result's entry for each entry of its argument."""
    shape = node.args[0].shape
    kept = np.broadcast_to(0, shape).sum(axis=node.axis, keepdims=True).shape
    return np.broadcast_to(np.arange(node.size).reshape(kept), shape).ravel()
