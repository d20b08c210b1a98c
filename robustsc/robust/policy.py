"""The plan of the method `exact`, which solves its second stage in each outcome."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.robust.counterpart import Counterpart, Policy
from robustsc.robust.model import Model
from robustsc.robust.recourse import SecondStage
from robustsc.robust.regions import ZERO
from robustsc.robust.result import fixed, with_maxima
from robustsc.robust.worst import worst_cases
from robustsc.solvers.cvxpy_bridge.columns import looked_up
from robustsc.solvers.program import Settings


@dataclass(frozen=True)
class ExactPlan:
    """
    Attributes
    ----------
    waiting
        The model's rows that only a second stage can meet.
    worst, slack
        The objective's worst outcome, and how much less than the guarantee it costs. There, the
        coordinates `is_open` of z are still zero, and any of them that move costs are yet to find.
    """

    model: Model
    stage: SecondStage
    waiting: Array
    x: Array
    bound: float | None
    worst: Array
    slack: float
    is_open: Array

    def decide(self, outcomes: Array) -> Array:
        return self.follow(outcomes, np.zeros(len(outcomes), dtype=int), Settings(scale=np.nan))

    def follow(self, outcomes: Array, events: Array, settings: Settings) -> Array:
        x = np.tile(self.x[:, None], len(outcomes))
        if len(self.model.adaptive):
            x[self.stage.columns] = self.stage.solved(x, outcomes, settings)
        return with_maxima(self.model, x, outcomes)

    def rules(self) -> Array:
        raise ValueError(
            'method="exact" has no rule, since it solves the second stage in each outcome; use '
            "at or simulate"
        )

    def worst_cases(self, rows: Array) -> tuple[Array, Array]:
        if (rows >= self.model.constraint_rows).all():
            return np.array([-self.slack]), self._with_worst_prices()[None]
        if np.isin(rows, self.waiting).any():
            raise ValueError(
                'with method="exact", a constraint that the second stage meets has no worst case '
                "of its own; use simulate"
            )
        greatest, data = worst_cases(Counterpart(self.model), Policy(), self.x, rows)
        events = np.arange(len(rows)), greatest.argmax(axis=1)
        return greatest[events], data[events]

    def policy_bound(self) -> float | None:
        return self.bound

    def _with_worst_prices(self) -> Array:
        """min {c(z)·y : W y ≤ h} is max {−h·λ : W'λ + c(z) = 0, λ ≥ 0}, which is concave in z."""
        if not self.is_open.any():
            return self.worst
        region, stage = self.model.uncertainty.region, self.stage
        directions = sp.csr_array(region.directions @ sp.diags_array(1.0 * self.is_open))
        program, cost = stage.program(self.x, self.worst), fixed(stage.cost, self.x, stage.columns)
        cost, rows, count = cost.where(cost.datum > 0), program.rows, len(program.rows)
        places = looked_up(cost.column, stage.columns) + 1, cost.datum - 1
        slopes = sp.csr_array((cost.value, places), (program.size + 1, len(self.worst)))
        slopes = sp.csr_array(slopes @ directions)
        joint = replace(
            region,
            directions=sp.hstack([directions, sp.csr_array((len(self.worst), count))], "csr"),
            lower=np.append(region.lower[0], np.where(rows.equal, -np.inf, 0))[None],
            upper=np.append(region.upper[0], np.full(count, np.inf))[None],
            matrix=sp.block_array(
                [[region.matrix, None], [slopes[1:], rows.matrix.T]], format="csr"
            ),
            limit=np.append(region.limit[0], -program.cost)[None],
            kind=np.append(region.kind, np.full(program.size, ZERO)),
            is_head=np.append(region.is_head, np.ones(program.size, dtype=bool)),
            power=np.append(region.power, np.zeros(program.size)),
        )
        gains = np.append(slopes[[0]].toarray(), -rows.limit)
        return self.worst + joint.directions @ joint.maximizers(gains[None], np.zeros(1, int))[0]
