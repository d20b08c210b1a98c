"""Two uses of strong duality: as the follower's optimality condition, and to linearise payments.

`solve` requires a duality gap of zero, where the leader acts on the follower through binaries. The
follower minimises ½ z'Pz + (cost @ x̄)·z subject to matrix @ z ≤ limit @ x̄, where x̄ is the
leader's decision followed by a one. With multipliers λ, the gap is z'Pz + x̄·(cost'z + limit'λ).
Each product of a binary with its factor in that sum is stated by two SOS1 pairs, so there are two
pairs for each binary, not one for each row.

`linearised` makes price × quantity linear, where the price is the follower's multiplier. At an
optimum of min c·z subject to Az ≤ b, stationarity gives zⱼ Σᵢ Aᵢⱼ λᵢ = −cⱼ zⱼ for each column and
complementarity gives λᵢ Σⱼ Aᵢⱼ zⱼ = bᵢ λᵢ for each row. So if Qᵢⱼ = Aᵢⱼ (vᵢ − uⱼ),

    Σᵢⱼ Qᵢⱼ λᵢ zⱼ = Σᵢ vᵢ bᵢ λᵢ + Σⱼ uⱼ cⱼ zⱼ,

which is linear if v and u are zero wherever the leader moves b and c. Ruiz and Conejo (2009) do
this for a producer in a pool.
"""

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.bilevel import kkt
from robustsc.bilevel.follower import Follower
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.expressions import Formula, flat
from robustsc.solvers.cvxpy_bridge.leaves import Sos1Pairs, assign, values_of
from robustsc.solvers.cvxpy_bridge.parametric import varying
from robustsc.solvers.cvxpy_bridge.terms import degree, expansion, only
from robustsc.solvers.dispatch import solve_problem


def refusal(follower: Follower) -> str | None:
    """Why the method does not take this follower, or None if it does."""
    if all(variable.attributes["boolean"] is True for variable in follower.linking):
        return None
    return "strong duality needs every leader's variable in the follower's problem to be binary"


def solve(
    objective: cp.Minimize | cp.Maximize,
    shared: list[cp.Constraint],
    follower: Follower,
    solver: str | None,
    settings: Settings,
) -> Certificate:
    """Optimise the leader's `objective`, with the follower's duality gap held at zero.

    `shared` holds the leader's constraints and the follower's primal ones.
    """
    if reason := refusal(follower):
        raise ValueError(reason)
    if not follower.curvature.nnz:
        duality_gap, rows = _duality_gap(follower)
        return solve_problem(
            cp.Problem(objective, [*shared, *rows, duality_gap <= 0]), solver, settings
        )
    if not follower.linking:
        return solve_problem(
            cp.Problem(objective, shared + kkt.sos1_conditions(follower)), solver, settings
        )
    return _one_choice_at_a_time(objective, shared, follower, settings)


def _duality_gap(follower: Follower) -> Formula:
    """The follower's duality gap, and the constraints for dual feasibility and for its products.

    The gap is a sum of products of a leader's binary and a continuous factor. Each factor is split
    into `on[0]`, which must be zero unless the binary is one, and `off[0]`, which must be zero
    unless it is zero. So `on[0]` equals the product.
    """
    multipliers, rows = follower.stationarity()
    weights = follower.cost.T @ follower.z
    if follower.matrix.shape[0]:
        weights += follower.limit.T @ multipliers
    duality_gap = weights[-1]
    if count := weights.size - 1:
        on, off, binaries = Sos1Pairs(count), Sos1Pairs(count), follower.given[:-1]
        rows += [on[0] + off[0] == weights[:-1], on[1] == 1 - binaries, off[1] == binaries]
        duality_gap += cp.sum(on[0])
    if follower.curvature.nnz:
        duality_gap += cp.quad_form(follower.z, cp.psd_wrap(follower.curvature))
    return duality_gap, rows


def _one_choice_at_a_time(
    objective: cp.Minimize | cp.Maximize,
    shared: list[cp.Constraint],
    follower: Follower,
    settings: Settings,
) -> Certificate:
    """Solve for a quadratic follower, by proposing values of the binaries and excluding each.

    The constraint that a quadratic duality gap is zero has no interior, so a solver meets it only
    to about a thousandth. With a small gap allowed, it is a relaxation that proposes the binaries.
    Each proposal is solved exactly through the KKT conditions, and then excluded by a no-good cut.
    """
    sign = -1 if isinstance(objective, cp.Maximize) else 1
    binaries, exact = follower.given[:-1], shared + kkt.sos1_conditions(follower)
    duality_gap, rows = _duality_gap(follower)
    relaxed = [*shared, *rows, duality_gap <= 1e-4]
    state = SearchState[dict[cp.Variable, Array]](settings)
    # The least dual bound among the choices of binaries already solved and cut off. The relaxation
    # no longer covers those choices, so the global bound cannot exceed this.
    excluded = math.inf

    def bound_of(certificate: Certificate) -> float:
        if certificate.bound is None:
            return math.inf if certificate.status == "infeasible" else -math.inf
        return sign * certificate.bound

    while True:
        proposal = solve_problem(cp.Problem(objective, relaxed), None, settings.quiet())
        if proposal.status == "unbounded":
            # An unbounded relaxation proves nothing, so the exact KKT model is solved instead.
            return solve_problem(cp.Problem(objective, exact), None, settings)
        state.bound = min(excluded, bound_of(proposal))
        if (
            bound_of(proposal) >= state.relative_cutoff
            or not proposal.has_plan
            or not settings.seconds_left
        ):
            break
        choice = binaries.value.round()
        problem = cp.Problem(objective, [*exact, binaries == choice])
        settled = solve_problem(problem, None, settings.quiet())
        if settled.status == "unbounded":
            return settled
        excluded = min(excluded, bound_of(settled))
        if settled.objective is not None:
            state.offer(values_of(problem.variables()), sign * settled.objective)
        relaxed.append((1 - 2 * choice) @ binaries + choice.sum() >= 1)
    if state.incumbent is not None:
        assign(state.incumbent)
    return state.certificate("strong-duality", proposal.solver, sign)


def linearised(leader: cp.Problem, follower: Follower) -> cp.Problem:
    """`leader` with the price × quantity terms of its objective replaced by a linear expression.

    The prices are the follower's multipliers, so its stationarity and complementarity conditions
    can turn such products into linear terms, as the module's docstring derives. `leader` is
    returned unchanged if it has no such terms, or if they lack the form that this needs.
    """
    prices, follower_vars, written = list(follower.prices), follower.own, leader.objective.expr
    priced, allowed = ({v.id for v in group} for group in (prices, [*prices, *follower_vars]))

    def is_payment(term: cp.Expression) -> bool:
        held = {variable.id for variable in term.variables()}
        return degree(term) == 2 and bool(held & priced) and bool(held - priced) and held <= allowed

    payments = only(written, is_payment)
    # The linearisation needs multiplier × slack = 0 in every row. That can fail in a `far` row,
    # whose huge right-hand side was lowered to `HORIZON`, so that its slack may be negative.
    if not payments.variables() or follower.far.any():
        return leader
    count = sum(price.size for price in prices)
    constant, linear, hessian = expansion(payments, [*prices, *follower_vars])
    if hessian[:count, :count].any() or hessian[count:, count:].any():
        return leader
    units = np.concatenate([np.full(v.size, follower.units.sizes[v]) for v in follower_vars])
    to_z = sp.eye_array(follower.z.size, format="csr")[follower.columns]
    to_rows = sp.hstack(list(follower.prices.values()))
    form = sp.csr_array(to_rows @ sp.csr_array(hessian[:count, count:] * units) @ to_z)
    if (weights := _weights(form, follower)) is None:
        return leader
    limits, costs = (part[:, [-1]].toarray().ravel() for part in (follower.limit, follower.cost))
    paid = (weights[0] * limits) @ follower.multipliers + (weights[1] * costs) @ follower.z
    rest = only(written, lambda term: not is_payment(term))
    total = rest + constant + linear @ flat([*prices, *follower_vars]) + paid
    return cp.Problem(type(leader.objective)(total), leader.constraints)


def _weights(form: sp.csr_array, follower: Follower) -> tuple[Array, Array] | None:
    """The weights (v, u) for which Qᵢⱼ = Aᵢⱼ (vᵢ − uⱼ), where Q is `form`; None if there are none.

    A is the follower's constraint matrix, and Qᵢⱼ is the coefficient of multiplier i × column j in
    the leader's objective. The weights are potentials on the bipartite graph of rows and columns.
    They must be zero for each right-hand side or cost that depends on the leader's decision, and
    for each column with a quadratic cost. They are propagated from those nodes along the entries of
    A, and then checked on every entry.
    """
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
