"""Seeded general-integer problems after DeNegre (2011), against a list of all their points.

They are large enough to need a tree of many cuts. `python -m tests.bilevel.general_integer 0 299`
judges a range of seeds.
"""

import sys
from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import robustsc as rs

FEATURES = ("continuous", "equality", "irrational", "leader's row", "opposed", "ties", "unbounded")


@dataclass
class Case:
    """Both minimise over points [x, y], with three entries in x and four in y."""

    features: set[str]
    lower: np.ndarray
    upper: np.ndarray
    # The follower's rows, of which the first may be an equality, and then the leader's one row.
    matrix: np.ndarray
    limit: np.ndarray
    cost: np.ndarray
    objective: np.ndarray

    @classmethod
    def drawn(cls, rng):
        features = {each for each in FEATURES if rng.random() < 0.3}
        lower = rng.choice([0, 0, -2], 7)
        upper = lower + rng.integers(2, 7, 7)
        matrix = rng.integers(rng.choice([0, -4, -12]), 13, (6, 7)).astype(float)
        matrix[0] = rng.integers(-2, 3, 7) if "equality" in features else matrix[0]
        if "continuous" in features:
            # With these coefficients of the last two entries, every vertex lies on the grid of ¼.
            matrix[:, 5:] = rng.integers(-1, 2, (6, 2)) * rng.integers(1, 3, (6, 1))
            upper[5:] = lower[5:] + 2
        matrix[-1, 3:] *= "leader's row" in features
        inside = rng.integers(lower, upper + 1)
        limit = matrix @ inside + rng.integers(0, 25, 6) * np.append(
            "equality" not in features, [1] * 5
        )
        if "irrational" in features and "continuous" not in features:
            matrix[1:3, [0, 3]] *= np.sqrt([2, 3])
        most = 1 if "ties" in features else 20
        cost, objective = rng.integers(-most, most + 1, 4), rng.integers(-20, 21, 7)
        if "opposed" in features:
            objective[3:] = -cost
        return cls(features, lower, upper, matrix, limit, cost, objective)

    def enumerated(self):
        """The optimum, or None if there is no plan."""
        steps = [1] * 5 + [0.25 if "continuous" in self.features else 1] * 2
        axes = list(map(np.arange, self.lower, self.upper + 0.1, steps))
        xs, ys = (np.stack(np.meshgrid(*a), -1).reshape(-1, len(a)) for a in (axes[:3], axes[3:]))
        uses, costs, values = ys @ self.matrix[:, 3:].T, ys @ self.cost, []
        for x in xs:
            slack = self.limit - self.matrix[:, :3] @ x - uses
            is_feasible = (slack[:, :-1] >= -1e-11).all(axis=1)
            is_feasible &= (slack[:, 0] == 0) | ("equality" not in self.features)
            is_best = is_feasible & (costs == costs[is_feasible].min(initial=np.inf))
            replies = ys[is_best & (slack[:, -1] >= 0)]
            values += list(self.objective[:3] @ x + replies @ self.objective[3:])
        return min(values, default=None)

    def solved(self, rng, **options):
        """The certificate, with each row and the follower's costs multiplied by some fraction."""
        x, y = (
            cp.Variable(len(k), integer=True, bounds=[self.lower[k], self.upper[k]])
            for k in ([0, 1, 2], [3, 4])
        )
        last = cp.Variable(2, integer="continuous" not in self.features)
        point, weights = cp.hstack([x, y, last]), rng.choice([1, 1, 0.1, 1 / 3, np.pi], 7)
        used, limit = weights[:6, None] * self.matrix @ point, weights[:6] * self.limit
        rows = [used[0] == limit[0] if "equality" in self.features else used[0] <= limit[0]]
        rows += [used[1:-1] <= limit[1:-1], last >= self.lower[5:], last <= self.upper[5:]]
        loss, own = self.objective @ point, [used[-1] <= limit[-1]]
        if "unbounded" in self.features:
            # The leader's objective goes through a column of its own that has no bounds.
            epigraph = cp.Variable()
            loss, own = epigraph, [*own, epigraph >= loss]
        follower = cp.Problem(cp.Minimize(weights[6] * self.cost @ point[3:]), rows)
        leader = cp.Problem(cp.Minimize(loss), own)
        return rs.bilevel.solve(leader, follower, follower_variables=[y, last], **options)


def judged(seed, **options):
    """`equal`, `unproven` or `WRONG`; the particulars; and the features of the case."""
    case = Case.drawn(rng := np.random.default_rng(seed))
    found, optimum = case.solved(rng, gap=0, **options), case.enumerated()
    met, particulars = case.features | {found.method, found.status}, f"{found}, against {optimum}"
    if optimum is None:
        verdict = {"infeasible": "equal", "no_solution": "unproven"}.get(found.status, "WRONG")
        return verdict, particulars, met
    value = np.inf if found.objective is None else found.objective
    bound = -np.inf if found.bound is None else found.bound
    if found.status in ("infeasible", "unbounded") or not bound - 1e-5 <= optimum <= value + 1e-5:
        return "WRONG", particulars, met
    return "equal" if found.status == "optimal" else "unproven", particulars, met


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        verdict, particulars, met = judged(seed)
        counts.update([*met, verdict])
        if verdict != "equal":
            print(seed, verdict, particulars, flush=True)
    print(dict(sorted(counts.items())))
    sys.exit(counts["WRONG"] > 0)
