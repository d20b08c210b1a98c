"""Each ambiguity set and risk measure, written afresh from its definition."""

import cvxpy as cp
import numpy as np

import robustsc as rs

SETS = ["box", "radii", "sides", "ball", "matrix", "variation", "chi", "kl", "wasserstein"]


def random_set(kind, rng, nominal):
    """Return the set, and the constraints that it puts on a distribution p."""
    size, radius = len(nominal), rng.uniform(0.01, 0.4)
    low, high = rng.uniform(0, 0.3, (2, size))
    axes, step = rng.normal(0, 0.1, (size, size)), cp.Variable(size)
    places = rng.random(size)
    distances, moved = np.abs(places[:, None] - places), cp.Variable((size, size), nonneg=True)
    sets = rs.ambiguity
    return {
        "box": (sets.Box(radius), lambda p: [cp.abs(p - nominal) <= radius]),
        "radii": (sets.Box(low), lambda p: [cp.abs(p - nominal) <= low]),
        "sides": (
            sets.Box(lower=low, upper=high),
            lambda p: [p >= nominal - low, p <= nominal + high],
        ),
        "ball": (sets.Ellipsoid(radius), lambda p: [cp.norm(p - nominal) <= radius]),
        "matrix": (
            sets.Ellipsoid(axes),
            lambda p: [p == nominal + axes @ step, cp.norm(step) <= 1],
        ),
        "variation": (sets.TotalVariation(radius), lambda p: [cp.norm1(p - nominal) / 2 <= radius]),
        "chi": (
            sets.ChiSquared(radius),
            lambda p: [cp.sum(cp.square(p - nominal) / nominal) <= radius],
        ),
        "kl": (sets.KullbackLeibler(radius), lambda p: [cp.sum(cp.kl_div(p, nominal)) <= radius]),
        "wasserstein": (
            sets.Wasserstein(radius / 3, distances),
            lambda p: [
                moved.sum(axis=1) == nominal,
                moved.sum(axis=0) == p,
                cp.multiply(distances, moved).sum() <= radius / 3,
            ],
        ),
    }[kind]


def least(objective, holds, size):
    p = cp.Variable(size, nonneg=True)
    return cp.Problem(cp.Minimize(objective(p)), [p.sum() == 1, *holds(p)]).solve("CLARABEL")


def is_member(distribution, holds):
    return least(lambda p: cp.norm1(p - distribution), holds, len(distribution)) < 1e-5


def cvar(values, p, confidence):
    return max(t - p @ np.maximum(t - values, 0) / (1 - confidence) for t in values)


MEASURES = {
    rs.risk.Expectation(): lambda v, p: p @ v,
    rs.risk.WorstCase(): lambda v, p: v.min(),
    rs.risk.MeanDeviation(0.3): lambda v, p: p @ v - 0.3 * p @ np.abs(v - p @ v),
    rs.risk.MeanDeviation(2): lambda v, p: p @ v - 2 * p @ np.abs(v - p @ v),
    rs.risk.MeanVariance(0.02): lambda v, p: p @ v - 0.02 * (p @ v**2 - (p @ v) ** 2),
    rs.risk.CVaR(0): lambda v, p: p @ v,
    rs.risk.CVaR(0.7): lambda v, p: cvar(v, p, 0.7),
    rs.risk.MeanCVaR(0.8, 0.25): lambda v, p: 0.75 * p @ v + 0.25 * cvar(v, p, 0.8),
    rs.risk.Spectral([0.2, 0.9], [0.6, 0.4]): (
        lambda v, p: 0.6 * cvar(v, p, 0.2) + 0.4 * cvar(v, p, 0.9)
    ),
}
