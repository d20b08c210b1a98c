"""Which followers are understood. Any other is refused, with the part that is to blame.

A follower's objective as textbooks write it, such as y × (10 − x − y), in cvxpy's terms.

The follower's multipliers as variables of the leader, such as a market's price.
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

_STRUCTURES = ("symmetric", "PSD", "NSD", "diag", "sparsity")

Multipliers = Mapping[cp.Constraint, cp.Variable]


@dataclass(frozen=True)
class FollowerMatrices:
    """Minimise ½ z'Pz + (cost @ x̄)·z subject to matrix @ z ≤ limit @ x̄, where x̄ = [x, 1].

    z holds the follower's variables in their `columns`, the auxiliary ones of its sets and
    measures, and those that cvxpy adds for its atoms. x holds the leader's `linking` variables.
    P is the `curvature`. Bounds are rows, and the first `equalities` rows hold with equality.
    `ranges` has the least and the most that x can be, as far as that is plain. `is_integer` marks the
    integers of z. Each variable in `prices` is the rows' multipliers times its matrix. `offset`
    is the objective's constant.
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
    """What the follower minimises, less the terms that its reply has no say in."""
    ids = {variable.id for variable in own}
    kept = only(problem.objective.expr, lambda t: any(v.id in ids for v in t.variables()))
    return kept if isinstance(problem.objective, cp.Minimize) else -kept


def in_pieces(part: Any) -> Any:
    """`part` with its parameters at their values, and each leftover as a maximum of lines."""

    def replace(node: Any) -> Any:
        if isinstance(node, CounterpartAtom) and node.piecewise is not None:
            return node.piecewise(*node.inputs)
        return at_value(node) if isinstance(node, cp.Parameter) else node

    return rewritten(part, replace)


def _refuse_variables(problem: cp.Problem, own: Sequence[cp.Variable]) -> None:
    present = {variable.id for variable in problem.variables()}
    for variable in own:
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
    cost: cp.Expression, constraints: Sequence[cp.Constraint], own: Sequence[cp.Variable]
) -> tuple[Parametric, list[cp.Variable]]:
    # Each of the follower's variables gets a column, even if its terms cancel.
    mentioned = sum(0 * cp.sum(variable) for variable in own)
    stated = cp.Problem(
        cp.Minimize(regular(in_pieces(cost), own) + mentioned), list(map(in_pieces, constraints))
    )
    # The auxiliary variables of sets and measures are not written, so they stay the follower's.
    ids = {variable.id for variable in own}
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
    cost: cp.Expression, constraints: Sequence[cp.Constraint], own: Sequence[cp.Variable]
) -> str | None:
    """The first term or constraint that is refused when it stands alone, and why."""
    distinct = {id(term): term for term in terms(cost)}.values()
    # Terms of degree two need only be convex together.
    groups = [[term] for term in distinct if degree(term) > 2]
    groups.append([term for term in distinct if degree(term) == 2])
    suspects: list[tuple[Sequence[Any], cp.Expression, list[cp.Constraint]]] = [
        (group, _among(cost, group), []) for group in groups if group
    ]
    suspects += [([row], cp.Constant(0), [row]) for row in constraints]
    for parts, objective, rows in suspects:
        try:
            _compiled(objective, rows, own)
        except NotUnderstoodError as error:
            return str(NotUnderstoodError(error.reason, *parts))
    return None


def _among(cost: cp.Expression, kept: Sequence[cp.Expression]) -> cp.Expression:
    ids = set(map(id, kept))
    return only(cost, lambda term: id(term) in ids)


def regular(cost: cp.Expression, own: Sequence[cp.Variable]) -> cp.Expression:
    """`cost`, with its terms of degree up to two gathered where cvxpy's rules fail on them.

    Whether they are convex together is left to `is_semidefinite`.
    """
    polynomial = only(cost, lambda term: degree(term) <= 2)
    ids = {variable.id for variable in own}
    others = [variable for variable in polynomial.variables() if variable.id not in ids]
    given = {id(variable): stand_in(variable) for variable in others}
    if rewritten(polynomial, lambda node: given.get(id(node), node)).is_convex():
        return cost
    return _expanded(polynomial, own, others) + only(cost, lambda term: degree(term) > 2)


def is_semidefinite(matrix: sp.csr_array) -> bool:
    """Judged with a diagonal of ones, as cvxpy's test passes any matrix that is small enough."""
    diagonal, entries = matrix.diagonal(), np.asarray((matrix != 0).sum(axis=1)).ravel()
    if (diagonal[entries > 0] <= 0).any():
        return False
    coupled = np.flatnonzero(entries > 1)
    root = np.sqrt(diagonal[coupled])
    block = matrix[coupled][:, coupled].toarray() / np.outer(root, root)
    return bool(np.linalg.eigvalsh(block).min(initial=0) > -1e-9)


def _expanded(
    polynomial: cp.Expression, own: Sequence[cp.Variable], others: Sequence[cp.Variable]
) -> cp.Expression:
    """½ y'Hy + g(x)·y + c."""
    constant, linear, hessian = expansion(polynomial, [*own, *others])
    count = sum(variable.size for variable in own)
    slope = linear[:count] + (hessian[:count, count:] @ flat(others) if others else 0)
    curvature = cp.psd_wrap(cp.Constant(hessian[:count, :count] / 2))
    return cp.quad_form(flat(own), curvature) + slope @ flat(own) + constant


def excess(row: cp.Constraint) -> cp.Expression:
    """What a row's multiplier is paid on. `a == b` is priced as `a >= b` is."""
    return -row.expr if is_equality(row) else row.expr


def read_with_prices(
    problem: cp.Problem,
    own: Sequence[cp.Variable],
    leaders_rows: Sequence[cp.Constraint],
    multipliers: Multipliers,
) -> FollowerMatrices:
    """Each named row is eased by its variable, which shows the rows that it is compiled to."""
    _refuse(problem, multipliers)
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


def _refuse(problem: cp.Problem, multipliers: Multipliers) -> None:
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
