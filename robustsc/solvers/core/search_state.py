"""The state of a search for a minimum: its incumbent, bound, gap, history and certificate."""

import math
import time
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustsc.solvers.core.certificate import Certificate, Status, certify
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import LEAST_SIZE, PRECISION

# Both numbers are shares of the requested gap. A search ends (is closed) at _CLOSED_AT, slightly
# inside that gap, because its plan is valued once more in the user's own model, and rounding there
# must not cost it the status `optimal`. Nodes are pruned at _PRUNED_AT, further inside still, so
# that a search whose nodes are all pruned counts as closed.
_CLOSED_AT, _PRUNED_AT = 0.95, 0.9

_Plan = TypeVar("_Plan")


class SearchState(Generic[_Plan]):
    """The incumbent, dual bound and history that every method keeps while it minimises.

    Parameters
    ----------
    unit
        An ordinary size of the objective. The gap of a value near zero is measured against
        `LEAST_SIZE` times this.
    least_gap
        The smallest gap that is sought, however small a one the settings ask for.

    Attributes
    ----------
    incumbent, value
        The best plan so far and its objective. A value of −∞ says that the problem is unbounded.
    bound
        No plan has a lower objective. A bound of +∞ says that there is no plan.
    history
        Seconds, value and bound, at each recorded change.
    """

    def __init__(self, settings: Settings, unit: float = 1.0, least_gap: float = PRECISION) -> None:
        self.settings, self.unit = settings, unit
        self.incumbent: _Plan | None = None
        self.value, self.bound = math.inf, -math.inf
        self.history: list[tuple[float, float, float]] = []
        self._gap, self._started = max(settings.gap, least_gap), time.perf_counter()

    @property
    def tolerance(self) -> float:
        """The absolute gap at which the incumbent is optimal, or zero if there is none."""
        if not math.isfinite(self.value):
            return 0.0
        return self._gap * max(abs(self.value), LEAST_SIZE * self.unit)

    @property
    def cutoff(self) -> float:
        """The objective value at or above which a node's bound lets the node be pruned."""
        return self.value - _PRUNED_AT * self.tolerance

    @property
    def relative_cutoff(self) -> float:
        """The `cutoff` without its allowance for an objective near zero.

        This is for a search whose plan is judged later in a unit that the search does not know.
        """
        if not math.isfinite(self.value):
            return self.value
        return self.value - _PRUNED_AT * self._gap * abs(self.value)

    @property
    def is_closed(self) -> bool:
        """Whether the incumbent is proven optimal, or the problem infeasible or unbounded."""
        return self.bound >= self.value - _CLOSED_AT * self.tolerance

    @property
    def size(self) -> float:
        """The magnitude of the optimum, as far as it is known."""
        known = [abs(each) for each in (self.value, self.bound) if math.isfinite(each)]
        return max([LEAST_SIZE * self.unit, *known])

    def offer(self, plan: _Plan, value: float, slack: float = 0.0) -> bool:
        """Make `plan` the incumbent if it is better, or worse by less than `slack`.

        Returns whether the plan was accepted.
        """
        if is_better := bool(value < self.value + slack):
            self.incumbent, self.value = plan, value
        return is_better

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def is_refuted(self, bound: float, unit: float = 1.0) -> bool:
        """Whether the incumbent beats the dual `bound` by more than tolerances can explain.

        The tolerance is relative to the incumbent's value, or to the objective unit `unit` if that
        is larger.
        """
        return bound > self.value + 10 * PRECISION * max(abs(self.value), unit)

    def retract(self, bound: float) -> None:
        """Lower the dual bound to `bound`, which is still trusted, and correct the history too."""
        self.bound = min(self.bound, bound)
        self.history = [(seconds, value, min(old, bound)) for seconds, value, old in self.history]

    def update(self, bound: float = -math.inf) -> None:
        """Take a bound on the plans that could still beat the incumbent, and `record` the state.

        An earlier bound that the incumbent has since refuted is retracted first.
        """
        if self.is_refuted(self.bound):
            self.retract(-math.inf)
        self.bound = min(max(self.bound, bound), self.value)
        self.record()

    def record(self) -> None:
        """Add any change to the history, and show it on the progress line."""
        if not self.history or self.history[-1][1:] != (self.value, self.bound):
            self.history.append((time.perf_counter() - self._started, self.value, self.bound))
        self.settings.show(self.value, self.bound)

    def history_table(self, scale: float = 1.0) -> pd.DataFrame:
        """The history of the user's objective, which is `scale` times the one minimised."""
        return history_table(np.reshape(self.history, (-1, 3)) * [1, scale, scale])

    def certificate(self, method: str, solver: str, scale: float = 1.0) -> Certificate:
        """The certificate for the user's objective, which is `scale` times the one minimised."""
        seconds = time.perf_counter() - self._started
        if self.value == -math.inf:
            return Certificate("unbounded", None, None, None, seconds, method, solver)
        bound = float(scale * self.bound) if math.isfinite(self.bound) else None
        if self.incumbent is None:
            status: Status = "infeasible" if self.bound == math.inf else "no_solution"
            return Certificate(status, None, bound, None, seconds, method, solver)
        return certify(
            scale * self.value,
            bound,
            maximize=scale < 0,
            target=self.settings.gap,
            seconds=seconds,
            method=method,
            solver=solver,
            unit=abs(scale) * self.unit,
        )


def history_table(rows: ArrayLike = ()) -> pd.DataFrame:
    """Rows of seconds, objective and bound, with NaN for what is not known yet."""
    values = np.array(rows, dtype=float).reshape(-1, 3)
    values[np.isinf(values)] = np.nan
    return pd.DataFrame(values, columns=["seconds", "objective", "bound"])
