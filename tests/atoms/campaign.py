"""Every atom of cvxpy through every public solve, against NumPy and enumeration.

    python -m tests.atoms.campaign [SEED] [ATOM ...]

The decisions X lie on a segment, so one search along it gives the optimum. The data D range over
three scenarios, or over the vertices of a budget.
"""

import itertools
import re
import sys
import warnings
import zlib
from collections import Counter

import cvxpy as cp
import numpy as np
from joblib import Parallel, delayed
from scipy import optimize

import robustsc as rs
from tests.atoms.table import ATOMS, names_in_cvxpy

PLACES = ("data", "decisions", "both")
SHAPES = {"scalar": (), "matrix": (3, 3), "3-d": (3, 2, 2)}
METHODS = ("solve", "robust", "chance", "benders", "worst_case", "scenario_tree", "bilevel")
GAP = 1e-6
NAMED = "The cause is|integers cannot be combined with semidefinite"


class NoSuchExpressionError(Exception):
    """cvxpy or NumPy does not apply the atom to this shape."""


class Case:
    """Minimise ± weights·atom + a little of D + slope × t, where X = start + t × step."""

    def __init__(self, name, place, shape, seed):
        self.name, self.atom, self.place, self.shape = name, ATOMS[name], place, SHAPES[shape]
        rng = np.random.default_rng([seed, zlib.crc32(f"{name} {place} {shape}".encode())])
        self.start, end, *self.scenarios = rng.uniform(0.6, 1.4, (5, *self.shape))
        if place == "both" and self.atom.operands == 1:
            self.start, end, self.scenarios = self.start / 2, end / 2, np.divide(self.scenarios, 2)
        self.step, self.scenarios = end - self.start, np.array(self.scenarios)
        self.deviation = rng.uniform(0.05, 0.2, self.shape)
        self.axis = {"axis": rng.choice([None, *range(len(self.shape))])} if self.atom.axis else {}
        self.t, self.X = (
            cp.Variable(bounds=[0, 1]),
            cp.Variable(self.shape, bounds=[0.1, 2], nonneg=True),
        )
        self.D = cp.Parameter(self.shape, nonneg=True, value=self.scenarios[0])
        self.segment = self.start + self.t * self.step == self.X
        try:
            stated, numbers = self.applied(self.X, self.D), self.applied(self.start, self.D.value)
        except Exception as error:
            raise NoSuchExpressionError from error
        if np.squeeze(np.empty(stated.shape)).shape != np.squeeze(numbers).shape:
            raise NoSuchExpressionError
        is_concave = stated.is_concave() and not stated.is_affine()
        self.weights = (-1 if is_concave else 1) * rng.uniform(0.5, 1.5, stated.shape)
        # The slope nearly levels the two ends, so that a curved cost is least between them.
        self.slope = 0.0
        self.slope = self.value(0, self.D.value) - self.value(1, self.D.value) + rng.normal(0, 0.01)

    def applied(self, x, d):
        atom, is_cvxpy = self.atom, isinstance(x, cp.Expression)
        operands = {"data": [d, 2 - d], "decisions": [x, 2 - x], "both": [x, d]}[self.place]
        if atom.operands == 1:
            operands = [x + d if self.place == "both" else operands[0]]
        if atom.definite:
            swapped = (lambda a: cp.swapaxes(a, -1, -2)) if is_cvxpy else (lambda a: a.mT)
            operands = [(a + swapped(a)) / 2 + 2 * np.eye(a.shape[-1]) for a in operands]
        if not is_cvxpy:
            return np.asarray(atom.numpy(*map(np.asarray, operands), **self.axis))
        return (atom.call or getattr(cp.atoms, self.name))(*operands, **self.axis)

    def cost(self, d):
        term = cp.sum(cp.multiply(self.weights, self.applied(self.X, d)))
        return term + 0.1 * cp.sum(d) + self.slope * self.t

    def value(self, t, d):
        numbers = self.applied(self.start + t * self.step, d).reshape(self.weights.shape)
        return float(np.sum(self.weights * numbers) + 0.1 * np.sum(d) + self.slope * t)

    def least(self, outcomes, measure=np.max):
        def total(t):
            return measure([self.value(t, d) for d in outcomes])

        inner = optimize.minimize_scalar(total, bounds=(0, 1), options={"xatol": 1e-8}).fun
        return min(inner, *map(total, np.linspace(0, 1, 5)))

    @property
    def budget(self):
        return {self.D: rs.sets.Budget(self.scenarios[0], self.deviation, 1)}

    @property
    def vertices(self):
        moves = np.diag(np.ravel(self.deviation)).reshape(-1, *self.shape)
        return self.scenarios[0] + np.concatenate([moves, -moves, 0 * moves[:1]])

    @property
    def problem(self):
        return cp.Problem(cp.Minimize(self.cost(self.D)), [self.segment])

    def stages(self):
        later = cp.Variable()
        first = cp.Problem(cp.Minimize(0), [self.segment])
        return first, cp.Problem(cp.Minimize(later), [later >= self.cost(self.D)])

    # Each method returns its certificate, what it found, and what enumeration finds.

    def solve(self):
        found = rs.solve(self.problem, gap=GAP)
        return found, found.objective, self.least(self.scenarios[:1])

    def robust(self):
        found = rs.robust.solve(self.problem, self.budget, gap=GAP).certificate
        return found, found.objective, self.least(self.vertices)

    def chance(self):
        most = cp.Variable(bounds=[-1e4, 1e4])
        rows = rs.robust.chance(self.cost(self.D) <= most, {self.D: self.scenarios}, 0.6)
        found = rs.solve(cp.Problem(cp.Minimize(most), [self.segment, *rows]), gap=GAP)
        kept = itertools.combinations(self.scenarios, 2)
        return found, found.objective, min(map(self.least, kept))

    def benders(self):
        found = rs.decomposition.benders(*self.stages(), {self.D: self.scenarios}, gap=GAP)
        return found.certificate, found.certificate.objective, self.least(self.scenarios, np.mean)

    def worst_case(self):
        found = rs.decomposition.worst_case(*self.stages(), self.budget, gap=GAP).certificate
        return found, found.objective, self.least(self.vertices)

    def scenario_tree(self):
        adapt = {self.t: self.D, self.X: self.D}
        found = rs.decomposition.scenario_tree(self.problem, {self.D: self.scenarios}, adapt=adapt)
        right = np.mean([self.least([each]) for each in self.scenarios])
        return found.certificate, found.certificate.objective, right

    def bilevel(self):
        """The leader's variables are the follower's data."""
        given, share = cp.Variable(self.shape, nonneg=True), cp.Variable(bounds=[0, 1])
        mix = given == share * self.scenarios[0] + (1 - share) * self.scenarios[1]
        try:
            follower = cp.Problem(cp.Minimize(self.cost(given)), [self.segment])
        except Exception as error:
            raise NoSuchExpressionError from error
        leader = cp.Problem(cp.Maximize(share), [mix])
        found = rs.bilevel.solve(leader, follower, follower_variables=[self.t, self.X])
        return found, found.follower_objective, self.least(self.scenarios[:1])


def trial(name, place, shape, method, seed):
    """The verdict, with a line of evidence."""
    label = f"{name} on {place}, {shape}, {method}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        try:
            case = Case(name, place, shape, seed)
            found, value, right = getattr(case, method)()
        except NoSuchExpressionError:
            return "no such expression", label
        except Exception as error:
            is_named = isinstance(error, ValueError) and bool(re.search(NAMED, str(error)))
            is_named |= isinstance(error, cp.error.DCPError)
            return "refused by name" if is_named else "exception", f"{label}: {error!r:.200}"
    room = 2e-5 * max(abs(right), 1) + case.atom.error * np.abs(case.weights).sum()
    evidence = f"{label}: {found}, expected {right:.8g}"
    if found.status == "optimal":
        return "agrees" if abs(value - right) <= room else "wrong", evidence
    is_sound = found.has_plan and value >= right - room
    is_sound &= method == "bilevel" or found.bound is None or found.bound <= right + room
    return "unproven" if is_sound else "wrong", evidence


def trials(names):
    return list(itertools.product(names, PLACES, SHAPES, METHODS))


def main(seed=0, *names):
    runs = (delayed(trial)(*each, int(seed)) for each in trials(names or names_in_cvxpy()))
    counts = Counter()
    for verdict, evidence in Parallel(-1, return_as="generator")(runs):
        counts[verdict] += 1
        if verdict in ("wrong", "exception", "unproven"):
            print(f"{verdict}: {evidence}", flush=True)
    print(dict(counts.most_common()))
    return bool(counts["wrong"] or counts["exception"])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
