"""The reading of a follower's cvxpy problem into matrices that depend on the leader's decision.

A follower that is not supported is refused, with the term or constraint that is to blame. A
quadratic objective in textbook form, such as y × (10 − x − y), is restated to obey cvxpy's rules.
The follower's multipliers, such as a market's price, can be mapped to variables of the leader.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.bilevel.ranges import ranges
from robustsc.solvers.cvxpy_bridge.atoms import is_comparison, is_equality
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    NotUnderstoodError,
    flat,
    rewritten,
    written_variables,
)
from robustsc.solvers.cvxpy_bridge.leaves import at_value
from robustsc.solvers.cvxpy_bridge.parametric import Parametric, stand_in, varying
from robustsc.solvers.cvxpy_bridge.reader import distinct
from robustsc.solvers.cvxpy_bridge.terms import degree, expansion, only, terms

# Attributes that a follower's variable may not have, as each entry needs its own plain column.
_STRUCTURES = ("symmetric", "PSD", "NSD", "diag", "sparsity")

Multipliers = Mapping[cp.Constraint, cp.Variable]


@dataclass(frozen=True)
class FollowerMatrices:
    """The follower's problem as matrices, parametrised by the leader's decision x.

    The follower minimises ½ z'Pz + (cost @ x̄)·z subject to matrix @ z ≤ limit @ x̄, where
    x̄ = [x, 1]. z holds the follower's variables, the auxiliary ones of its uncertainty sets and
    risk measures, and those that cvxpy adds for its atoms. Bounds are stated as rows.

    Attributes
    ----------
    curvature, offset
        P, and the objective's constant.
    equalities
        The number of rows, at the top, that hold with equality.
    columns
        The positions in z of each of the follower's variables.
    linking
        The leader's variables that make up x.
    ranges
        Two rows: lower and upper bounds on x, as far as bound propagation finds them.
    is_integer
        A mask of the integer entries of z.
    prices
        For each variable that stands for a multiplier, a matrix M such that the variable equals
        M'λ, where λ holds the multipliers of the rows.
    """

    matrix: sp.csr_array
    limit: sp.csr_array
    cost: sp.csr_array
    curvature: sp.csr_array
    equalities: int
    columns: dict[cp.Variable, Array]
    linking: list[cp.Variable]
    ranges: Array
    is_integer: Array
    offset: float
    prices: dict[cp.Variable, sp.csr_array] = field(default_factory=dict)


def read(
    problem: cp.Problem, own: Sequence[cp.Variable], leaders_rows: Sequence[cp.Constraint] = ()
) -> FollowerMatrices:
    """The matrices of the follower's `problem`, in which it controls the variables `own`.

    `leaders_rows`, the leader's constraints, serve only to bound those of the leader's variables
    that occur in `problem`.
    """
    _refuse_variables(problem, own)
    cost = own_cost(problem, own)
    try:
        parametric, linking = _compiled(cost, problem.constraints, own)
    except NotUnderstoodError as error:
        raise ValueError(_blame(cost, problem.constraints, own) or str(error)) from None
    compiled, program = parametric.compiled, parametric.compiled.program
    size, width = program.size, parametric.cost.shape[1]
    identity, constant = sp.eye_array(size, format="csr"), sp.eye_array(1, width, k=width - 1)
    bounds = sp.csr_array(np.append(-program.lower, program.upper)[:, None])
    matrix = sp.vstack([program.rows.matrix, -identity, identity], format="csr")
    limit = sp.vstack([parametric.limit, bounds @ constant], format="csr")
    matrix.eliminate_zeros()
    constants = limit[:, [-1]].toarray().ravel()
    is_equal = np.arange(len(constants)) < program.rows.equal.sum()
    if (np.isinf(constants) & (is_equal | (constants < 0))).any():
        raise ValueError("a constraint of the follower asks for an infinite amount")
    kept = np.isfinite(constants)
    return FollowerMatrices(
        matrix[kept],
        limit[kept],
        parametric.cost,
        sp.csr_array(
            (size, size) if program.quadratic is None else compiled.unit * program.quadratic
        ),
        int(is_equal.sum()),
        {variable: compiled.columns(variable).ravel(order="F") for variable in own},
        linking,
        ranges(linking, leaders_rows),
        program.integer,
        compiled.unit * program.offset,
    )


def own_cost(problem: cp.Problem, own: Sequence[cp.Variable]) -> cp.Expression:
    """The cost that the follower minimises, less the terms with none of its `own` variables."""
    ids = {variable.id for variable in own}
    kept = only(problem.objective.expr, lambda t: any(v.id in ids for v in t.variables()))
    return kept if isinstance(problem.objective, cp.Minimize) else -kept


def in_pieces(part: Any) -> Any:
    """`part` with its parameters at their values, and piecewise linear atoms written out.

    A `CounterpartAtom` that has a piecewise linear form, such as an expected leftover, becomes a
    maximum of lines.
    """

    def replace(node: Any) -> Any:
        if isinstance(node, CounterpartAtom) and node.piecewise is not None:
            return node.piecewise(*node.inputs)
        return at_value(node) if isinstance(node, cp.Parameter) else node

    return rewritten(part, replace)


def _refuse_variables(problem: cp.Problem, follower_vars: Sequence[cp.Variable]) -> None:
    present = {variable.id for variable in problem.variables()}
    for variable in follower_vars:
        if variable.id not in present:
            raise ValueError(f"{variable.name()} does not occur in the follower's problem")
        if variable.is_complex():
            raise ValueError(f"the follower's variable {variable.name()} is complex")
        for structure in _STRUCTURES:
            if variable.attributes[structure]:
                raise ValueError(
                    f"write the structure of {variable.name()} ({structure}) as constraints"
                )


def _compiled(
    cost: cp.Expression, constraints: Sequence[cp.Constraint], follower_vars: Sequence[cp.Variable]
) -> tuple[Parametric, list[cp.Variable]]:
    """The compiled follower, and the leader's variables, which it takes as parameters.

    Raises `NotUnderstoodError` unless it is a linear or convex quadratic program in which the
    leader moves only the right-hand sides and linear costs.
    """
    # Each of the follower's variables gets a column, even if its terms cancel.
    mentioned = sum(0 * cp.sum(variable) for variable in follower_vars)
    stated = cp.Problem(
        cp.Minimize(regular(in_pieces(cost), follower_vars) + mentioned),
        list(map(in_pieces, constraints)),
    )
    # `written_variables` leaves out the auxiliary variables of uncertainty sets and risk measures,
    # so those stay under the follower's control.
    ids = {variable.id for variable in follower_vars}
    linking = [
        v for v in written_variables(stated.objective, *stated.constraints) if v.id not in ids
    ]
    parametric = Parametric(stated, linking, "the follower's problem")
    program = parametric.compiled.program
    if program.cones or program.curves or program.needs_scip:
        raise NotUnderstoodError(
            "the follower's problem must be linear or convex quadratic, with linear constraints"
        )
    if varying(parametric.entries.values).any() or parametric.varies_curvature:
        raise NotUnderstoodError(
            "the leader's variables may multiply the follower's only in the linear part of its "
            "objective"
        )
    if program.quadratic is not None and not is_semidefinite(sp.csr_array(program.quadratic)):
        raise NotUnderstoodError("the follower's problem is not convex in its own variables")
    return parametric, linking


def _blame(
    cost: cp.Expression, constraints: Sequence[cp.Constraint], follower_vars: Sequence[cp.Variable]
) -> str | None:
    """An error message for the first term or constraint that is refused alone, or else None."""
    distinct = {id(term): term for term in terms(cost)}.values()
    # The quadratic terms are tested as one group, since only their sum has to be convex.
    groups = [[term] for term in distinct if degree(term) > 2]
    groups.append([term for term in distinct if degree(term) == 2])
    suspects: list[tuple[Sequence[Any], cp.Expression, list[cp.Constraint]]] = [
        (group, _among(cost, group), []) for group in groups if group
    ]
    suspects += [([row], cp.Constant(0), [row]) for row in constraints]
    for parts, objective, rows in suspects:
        try:
            _compiled(objective, rows, follower_vars)
        except NotUnderstoodError as error:
            return str(NotUnderstoodError(error.reason, *parts))
    return None


def _among(cost: cp.Expression, kept: Sequence[cp.Expression]) -> cp.Expression:
    """`cost` with only the terms in `kept`."""
    ids = set(map(id, kept))
    return only(cost, lambda term: id(term) in ids)


def regular(cost: cp.Expression, own: Sequence[cp.Variable]) -> cp.Expression:
    """`cost` in a form that cvxpy's rules accept as convex in the follower's `own` variables.

    If the rules fail on the terms of degree up to two, those are gathered into one quadratic form.
    Whether that form really is convex is left to `is_semidefinite`.
    """
    polynomial = only(cost, lambda term: degree(term) <= 2)
    ids = {variable.id for variable in own}
    others = [variable for variable in polynomial.variables() if variable.id not in ids]
    given = {id(variable): stand_in(variable) for variable in others}
    if rewritten(polynomial, lambda node: given.get(id(node), node)).is_convex():
        return cost
    return _expanded(polynomial, own, others) + only(cost, lambda term: degree(term) > 2)


def is_semidefinite(matrix: sp.csr_array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, whatever its scale.

    The matrix is first scaled to a diagonal of ones, because cvxpy's own test passes any matrix
    whose entries are small enough.
    """
    diagonal, entries = matrix.diagonal(), np.asarray((matrix != 0).sum(axis=1)).ravel()
    if (diagonal[entries > 0] <= 0).any():
        return False
    coupled = np.flatnonzero(entries > 1)
    root = np.sqrt(diagonal[coupled])
    block = matrix[coupled][:, coupled].toarray() / np.outer(root, root)
    return bool(np.linalg.eigvalsh(block).min(initial=0) > -1e-9)


def _expanded(
    polynomial: cp.Expression, follower_vars: Sequence[cp.Variable], others: Sequence[cp.Variable]
) -> cp.Expression:
    """`polynomial` as ½ y'Hy + g(x)·y + c, for the follower's variables y and the `others` x."""
    constant, linear, hessian = expansion(polynomial, [*follower_vars, *others])
    count = sum(variable.size for variable in follower_vars)
    slope = linear[:count] + (hessian[:count, count:] @ flat(others) if others else 0)
    curvature = cp.psd_wrap(cp.Constant(hessian[:count, :count] / 2))
    return cp.quad_form(flat(follower_vars), curvature) + slope @ flat(follower_vars) + constant


def excess(row: cp.Constraint) -> cp.Expression:
    """The expression that the row's multiplier multiplies in the Lagrangian.

    The sign is chosen so that `a == b` is priced as `a >= b` is.
    """
    return -row.expr if is_equality(row) else row.expr


def read_with_prices(
    problem: cp.Problem,
    own: Sequence[cp.Variable],
    leaders_rows: Sequence[cp.Constraint],
    multipliers: Multipliers,
) -> FollowerMatrices:
    """The follower's matrices, with `prices` mapping the rows' duals to the `multipliers`.

    Each such constraint is relaxed by its multiplier's variable, which is then read as if it were
    one of the leader's variables. Its columns in the right-hand side matrix `limit` show which
    compiled rows the constraint became, and with what factors. Those columns are moved to `prices`.
    """
    _refuse_bad_multipliers(problem, multipliers)
    named = {row.id: price for row, price in multipliers.items()}

    def eased(row: cp.Constraint) -> cp.Constraint:
        if row.id not in named:
            return row
        left = excess(row) - cp.reshape(named.pop(row.id), row.shape, order="F")
        return left == 0 if is_equality(row) else left <= 0

    rows = list(map(eased, distinct(problem.constraints)))
    data = read(cp.Problem(problem.objective, rows), own, leaders_rows)
    if data.is_integer.any():
        raise ValueError("a follower with integers has no multipliers")
    ids = np.repeat([*(v.id for v in data.linking), -1], [*(v.size for v in data.linking), 1])
    prices = {price: sp.csr_array(data.limit[:, ids == price.id]) for price in multipliers.values()}
    kept = ~np.isin(ids, [price.id for price in prices])
    return replace(
        data,
        limit=sp.csr_array(data.limit[:, kept]),
        cost=sp.csr_array(data.cost[:, kept]),
        linking=[variable for variable in data.linking if variable.id in ids[kept]],
        ranges=data.ranges[:, kept[:-1]],
        prices=prices,
    )


def _refuse_bad_multipliers(problem: cp.Problem, multipliers: Multipliers) -> None:
    """Raise ValueError unless each of `multipliers` pairs a follower's row with a new variable."""
    rows = {id(row) for row in problem.constraints}
    taken = {variable.id for variable in written_variables(problem.objective, *problem.constraints)}
    for row, price in multipliers.items():
        if id(row) not in rows or not is_comparison(row):
            raise ValueError(
                f"multipliers must map the follower's own ==, <= or >= constraints to variables, "
                f"and {row} is not one of them"
            )
        left, right = map(type, row.args)
        if is_equality(row) and left is not right and issubclass(left, right):
            # Python asks the right side of == first if its class derives from the left side's.
            raise ValueError(
                f"Python may have swapped the sides of {row}, which would turn its price's sign; "
                "write a == b as a - b == 0"
            )
        if not isinstance(price, cp.Variable) or np.squeeze(np.empty(price.shape)).shape != (
            np.squeeze(np.empty(row.shape)).shape
        ):
            raise ValueError(f"the multiplier of {row} must be a variable of the shape {row.shape}")
        if price.id in taken:
            raise ValueError(
                f"the multiplier {price.name()} may stand for one constraint only, and may not "
                "occur in the follower's problem"
            )
        taken.add(price.id)
