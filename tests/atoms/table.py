"""Each function of `cvxpy.atoms`, with the same function written in NumPy."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg, special


@dataclass(frozen=True)
class Atom:
    """`numpy` takes as many operands as the atom, and `axis` if the atom does.

    `call` applies the atom where its operands alone are not enough. A `definite` atom gets
    symmetric positive definite matrices, and `error` is that of cvxpy's own approximation.
    """

    numpy: Any
    call: Any = None
    operands: int = 1
    axis: bool = False
    definite: bool = False
    error: float = 0.0


def along(function, call=None):
    return Atom(function, call, axis=True)


def pair(function, call=None, **options):
    return Atom(function, call, operands=2, **options)


def spectral(function, call=None, **options):
    return Atom(lambda a: function(np.linalg.eigvalsh(a)), call, definite=True, **options)


def norm(p):
    return lambda a, axis: (np.abs(a) ** p).sum(axis) ** (1 / p)


def ordered(a):
    return np.sort(np.ravel(a))


def columns(a):
    return np.ravel(a, order="F")


def same(a):
    return a


def entropy(a):
    return special.entr(np.linalg.eigvalsh(a)).sum()


def relative_entropy(a, b):
    return np.trace(a @ (linalg.logm(a) - linalg.logm(b))).real


def total_variation(a):
    return np.hypot(np.diff(a, axis=0)[:, :-1], np.diff(a, axis=1)[:-1]).sum()


def upper(a):
    return a[..., *np.triu_indices(a.shape[-1], 1)]


def triangle(a):
    square = np.zeros((2, 2))
    square[np.triu_indices(2)] = columns(a)[:3]
    return square


def perspective(a):
    inner, scale = cp.Variable(a.shape), cp.Variable(bounds=[2, 2], nonneg=True)
    atom = cp.perspective(cp.sum_squares(inner), scale)
    return atom.copy([scale, a])


def vector(a):
    return cp.vec(a, order="F")


ATOMS = {
    "abs": Atom(lambda a: np.abs(a - 1), lambda a: cp.abs(a - 1)),
    "block": pair(lambda a, b: np.block([[a, b], [b, a]]), lambda a, b: cp.block([[a, b], [b, a]])),
    "bmat": pair(lambda a, b: np.block([[a, b], [b, a]]), lambda a, b: cp.bmat([[a, b], [b, a]])),
    "broadcast_to": Atom(
        lambda a: np.broadcast_to(a, (2, *a.shape)), lambda a: cp.broadcast_to(a, (2, *a.shape))
    ),
    "ceil": Atom(np.ceil),
    "concatenate": pair(
        lambda a, b: np.concatenate([a, b], -1), lambda a, b: cp.concatenate([a, b], a.ndim - 1)
    ),
    "condition_number": spectral(lambda v: v[-1] / v[0]),
    "conj": Atom(same),
    "convolve": pair(
        lambda a, b: np.convolve(columns(a), columns(b)),
        lambda a, b: cp.convolve(vector(b), vector(a)),
    ),
    "cummax": Atom(lambda a: np.maximum.accumulate(a, 0)),
    "cumprod": Atom(lambda a: np.cumprod(a, 0)),
    "cumsum": along(np.cumsum),
    "cvar": Atom(lambda a: ordered([a, a])[a.size :].mean(), lambda a: cp.cvar(vector(a), 0.5)),
    "deep_flatten": Atom(columns),
    "diag": Atom(np.diag),
    "diff": Atom(lambda a: np.diff(a, axis=0)),
    "diff_pos": pair(lambda a, b: a + 3 - b, lambda a, b: cp.diff_pos(a + 3, b)),
    "dist_ratio": Atom(
        lambda a: np.linalg.norm(columns(a)) / np.linalg.norm(columns(a) - 9),
        lambda a: cp.dist_ratio(vector(a), np.zeros(a.size), np.full(a.size, 9)),
    ),
    "dotsort": pair(lambda a, b: ordered(a) @ ordered(b)),
    "einsum": pair(
        lambda a, b: np.einsum("...i,...i->...", a, b),
        lambda a, b: cp.einsum("{0}i,{0}i->{0}".format("jk"[: a.ndim - 1]), a, b),
    ),
    "entr": Atom(special.entr),
    "exp": Atom(np.exp),
    "eye_minus_inv": Atom(
        lambda a: np.linalg.inv(np.eye(len(a)) - a / 9), lambda a: cp.eye_minus_inv(a / 9)
    ),
    "floor": Atom(np.floor),
    "gen_lambda_max": pair(lambda a, b: linalg.eigvalsh(a, b)[-1], definite=True),
    "geo_mean": Atom(
        lambda a: np.prod(columns(a)[[0, -1]] ** [0.3217, 0.6783]),
        lambda a: cp.geo_mean(vector(a)[[0, a.size - 1]], [0.3217, 0.6783]),
    ),
    "gmatmul": Atom(
        lambda a: np.exp(np.tri(len(a)) @ np.log(a)), lambda a: cp.gmatmul(np.tri(a.shape[0]), a)
    ),
    "harmonic_mean": Atom(lambda a: a.size / (1 / a).sum()),
    "hermitian_wrap": Atom(same, definite=True),
    "hstack": pair(lambda a, b: np.hstack([a, b]), lambda a, b: cp.hstack([a, b])),
    "huber": Atom(lambda a: 2 * special.huber(1, a)),
    "imag": Atom(np.imag),
    "inv_pos": Atom(lambda a: 1 / a),
    "inv_prod": Atom(lambda a: 1 / a.prod()),
    "kl_div": pair(special.kl_div),
    "kron": pair(np.kron),
    "lambda_max": spectral(lambda v: v[..., -1]),
    "lambda_min": spectral(lambda v: v[..., 0]),
    "lambda_sum_largest": spectral(lambda v: v[..., -1], lambda a: cp.lambda_sum_largest(a, 1)),
    "lambda_sum_smallest": spectral(lambda v: v[..., 0], lambda a: cp.lambda_sum_smallest(a, 1)),
    "length": Atom(lambda a: a.size, lambda a: cp.length(vector(a))),
    "log": Atom(np.log),
    "log1p": Atom(np.log1p),
    "log_det": spectral(lambda v: np.log(v).sum(-1)),
    "log_normcdf": Atom(special.log_ndtr, error=0.03),
    "log_sum_exp": along(special.logsumexp),
    "loggamma": Atom(special.gammaln, error=0.1),
    "logistic": Atom(lambda a: np.logaddexp(0, a)),
    "matmul": pair(np.matmul),
    "matrix_frac": pair(lambda a, b: np.trace(a.T @ np.linalg.solve(b, a)), definite=True),
    "max": along(np.max),
    "maximum": pair(np.maximum),
    "mean": along(np.mean),
    "min": along(np.min),
    "minimum": pair(np.minimum),
    "mixed_norm": Atom(lambda a: np.linalg.norm(np.linalg.norm(a, axis=1), 1)),
    "moveaxis": Atom(lambda a: np.moveaxis(a, 0, -1), lambda a: cp.moveaxis(a, [0], [a.ndim - 1])),
    "multiply": pair(np.multiply),
    "neg": Atom(lambda a: np.maximum(1 - a, 0), lambda a: cp.neg(a - 1)),
    "norm": along(
        norm(1), lambda a, axis: cp.norm(a, 1, axis) if axis is not None else cp.norm1(a)
    ),
    "norm1": along(norm(1)),
    "norm2": Atom(lambda a: np.linalg.norm(columns(a)), lambda a: cp.norm2(vector(a))),
    "normNuc": Atom(lambda a: linalg.svdvals(a).sum()),
    "norm_inf": along(lambda a, axis: np.abs(a).max(axis)),
    "one_minus_pos": Atom(lambda a: 1 - a / 3, lambda a: cp.one_minus_pos(a / 3)),
    "outer": pair(
        lambda a, b: np.outer(columns(a), columns(b)), lambda a, b: cp.outer(vector(a), vector(b))
    ),
    "partial_trace": Atom(np.trace, lambda a: cp.partial_trace(a, (a.shape[0], 1), 0)),
    "partial_transpose": Atom(np.transpose, lambda a: cp.partial_transpose(a, (a.shape[0], 1), 0)),
    "permute_dims": Atom(np.transpose, lambda a: cp.permute_dims(a, list(range(a.ndim))[::-1])),
    "perspective": Atom(lambda a: (a**2).sum() / 2, perspective),
    "pf_eigenvalue": Atom(lambda a: np.abs(np.linalg.eigvals(a)).max()),
    "pnorm": Atom(lambda a: norm(2.0007)(a, None), lambda a: cp.pnorm(a, 2.0007)),
    "pos": Atom(lambda a: np.maximum(a - 1, 0), lambda a: cp.pos(a - 1)),
    "power": Atom(lambda a: (1e3 * a) ** 0.5002, lambda a: cp.power(1e3 * a, 0.5002)),
    "prod": along(np.prod),
    "promote": Atom(lambda a: np.full((2, 3), a.item()), lambda a: cp.promote(a, (2, 3))),
    "psd_wrap": Atom(same, definite=True),
    "ptp": along(np.ptp),
    "quad_form": pair(
        lambda a, b: a[0] @ b @ a[0], lambda a, b: cp.quad_form(a[0], b), definite=True
    ),
    "quad_over_lin": pair(
        lambda a, b: (a**2).sum() / b.sum(), lambda a, b: cp.quad_over_lin(a, cp.sum(b))
    ),
    "quantum_cond_entr": Atom(
        entropy, lambda a: cp.quantum_cond_entr(a, (a.shape[0], 1)), definite=True
    ),
    "quantum_rel_entr": pair(relative_entropy, definite=True),
    "real": Atom(same),
    "rel_entr": pair(special.rel_entr),
    "reshape": Atom(np.ravel, lambda a: cp.reshape(a, (a.size,), order="C")),
    "resolvent": Atom(
        lambda a: np.linalg.inv(9 * np.eye(len(a)) - a), lambda a: cp.resolvent(a, 9)
    ),
    "scalar_product": pair(np.vdot),
    "scalene": Atom(lambda a: np.maximum(2 * a - 2, 3 - 3 * a), lambda a: cp.scalene(a - 1, 2, 3)),
    "sigma_max": Atom(lambda a: linalg.svdvals(a).max()),
    "sign": Atom(np.sign),
    "skew_symmetric_wrap": Atom(lambda a: a - a.T, lambda a: cp.skew_symmetric_wrap(a - a.T)),
    "sqrt": Atom(np.sqrt),
    "square": Atom(np.square),
    "squeeze": Atom(same, lambda a: cp.squeeze(a[None])),
    "stack": pair(lambda a, b: np.stack([a, b], -1), lambda a, b: cp.stack([a, b], a.ndim)),
    "std": along(np.std),
    "sum": along(np.sum),
    "sum_largest": Atom(
        lambda a: ordered(a)[-2:].sum(), lambda a: cp.sum_largest(a, min(2, a.size))
    ),
    "sum_smallest": Atom(
        lambda a: ordered(a)[:2].sum(), lambda a: cp.sum_smallest(a, min(2, a.size))
    ),
    "sum_squares": along(lambda a, axis: (a**2).sum(axis)),
    "swapaxes": Atom(lambda a: np.swapaxes(a, 0, 1), lambda a: cp.swapaxes(a, 0, 1)),
    "symmetric_wrap": Atom(same, definite=True),
    "tr_inv": spectral(lambda v: (1 / v).sum(-1)),
    "trace": Atom(lambda a: np.trace(a, axis1=-2, axis2=-1)),
    "transpose": Atom(np.transpose),
    "tv": Atom(total_variation),
    "upper_tri": Atom(upper),
    "var": along(np.var),
    "vdot": pair(np.vdot),
    "vec": Atom(columns, vector),
    "vec_to_upper_tri": Atom(triangle, lambda a: cp.vec_to_upper_tri(vector(a)[:3])),
    "von_neumann_entr": Atom(entropy, definite=True),
    "vstack": pair(lambda a, b: np.vstack([a, b]), lambda a, b: cp.vstack([a, b])),
    "xexp": Atom(lambda a: a * np.exp(a)),
}


def names_in_cvxpy():
    """Without `conv`, which it deprecates, and the classes behind its functions."""
    names = [name for name in dir(cp.atoms) if name[0].islower() and name != "conv"]
    return [name for name in names if callable(getattr(cp.atoms, name))]
