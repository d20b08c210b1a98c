"""Price × quantity made linear by strong duality, where the price is the follower's multiplier.

At an optimum of min c·z subject to Az ≤ b, stationarity gives zⱼ Σᵢ Aᵢⱼ λᵢ = −cⱼ zⱼ for each column
and complementarity gives λᵢ Σⱼ Aᵢⱼ zⱼ = bᵢ λᵢ for each row. So if Qᵢⱼ = Aᵢⱼ (vᵢ − uⱼ),

    Σᵢⱼ Qᵢⱼ λᵢ zⱼ = Σᵢ vᵢ bᵢ λᵢ + Σⱼ uⱼ cⱼ zⱼ,

which is linear if v and u are zero wherever the leader moves b and c. Ruiz and Conejo (2009) do
this for a producer in a pool.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.bilevel.follower import Follower
from robustsc.solvers.cvxpy_bridge.expressions import flat
from robustsc.solvers.cvxpy_bridge.parametric import varying
from robustsc.solvers.cvxpy_bridge.terms import degree, expansion, only


def linearised(leader: cp.Problem, follower: Follower) -> cp.Problem:
    """`leader` with a linear form of its objective's payments; as it is if they have none."""
    prices, own, written = list(follower.prices), follower.own, leader.objective.expr
    priced, allowed = ({v.id for v in group} for group in (prices, [*prices, *own]))

    def is_payment(term: cp.Expression) -> bool:
        held = {variable.id for variable in term.variables()}
        return degree(term) == 2 and bool(held & priced) and bool(held - priced) and held <= allowed

    payments = only(written, is_payment)
    # The multiplier of a far row is not complementary to the limit that it is shown.
    if not payments.variables() or follower.far.any():
        return leader
    count = sum(price.size for price in prices)
    constant, linear, hessian = expansion(payments, [*prices, *own])
    if hessian[:count, :count].any() or hessian[count:, count:].any():
        return leader
    units = np.concatenate([np.full(v.size, follower.units.sizes[v]) for v in own])
    to_z = sp.eye_array(follower.z.size, format="csr")[follower.columns]
    to_rows = sp.hstack(list(follower.prices.values()))
    form = sp.csr_array(to_rows @ sp.csr_array(hessian[:count, count:] * units) @ to_z)
    if (weights := _weights(form, follower)) is None:
        return leader
    limits, costs = (part[:, [-1]].toarray().ravel() for part in (follower.limit, follower.cost))
    paid = (weights[0] * limits) @ follower.multipliers + (weights[1] * costs) @ follower.z
    rest = only(written, lambda term: not is_payment(term))
    total = rest + constant + linear @ flat([*prices, *own]) + paid
    return cp.Problem(type(leader.objective)(total), leader.constraints)


def _weights(form: sp.csr_array, follower: Follower) -> tuple[Array, Array] | None:
    """v and u, which are potentials on the graph of rows and columns; None if there are none."""
    entries, height = sp.coo_array(follower.matrix), follower.matrix.shape[0]
    steps = np.ravel(form[entries.row, entries.col]) / entries.data
    if np.count_nonzero(steps) != form.count_nonzero():
        return None
    is_curved = np.diff(follower.curvature.indptr) > 0
    is_moved = np.append(varying(follower.limit), varying(follower.cost) | is_curved)
    rows, columns = entries.row, height + entries.col
    potential = np.where(is_moved, 0.0, np.nan)
    while np.isnan(potential).any():
        is_known = ~np.isnan(potential)
        down, up = is_known[rows] & ~is_known[columns], is_known[columns] & ~is_known[rows]
        potential[columns[down]] = potential[rows[down]] - steps[down]
        potential[rows[up]] = potential[columns[up]] + steps[up]
        if not down.any() and not up.any():
            potential[is_known.argmin()] = 0
    v, u = potential[rows], potential[columns]
    if (np.abs(v - u - steps) > 1e-12 * (np.abs(v) + np.abs(u))).any():
        return None
    return potential[:height], potential[height:]
