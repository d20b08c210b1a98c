"""The follower's multipliers as variables of the leader, such as a market's price."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc.bilevel.reading import Matrices, read
from robustsc.solvers.cvxpy_bridge.atoms import is_comparison, is_equality
from robustsc.solvers.cvxpy_bridge.expressions import written_variables
from robustsc.solvers.cvxpy_bridge.reader import distinct

Multipliers = Mapping[cp.Constraint, cp.Variable]


def excess(row: cp.Constraint) -> cp.Expression:
    """What a row's multiplier is paid on. `a == b` is priced as `a >= b` is."""
    return -row.expr if is_equality(row) else row.expr


def read_with_prices(
    problem: cp.Problem,
    own: Sequence[cp.Variable],
    leaders_rows: Sequence[cp.Constraint],
    multipliers: Multipliers,
) -> Matrices:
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
    if data.whole.any():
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
