"""A game's variables by name and in the user's units, for constraints of their own."""

from dataclasses import dataclass

import cvxpy as cp
import pandas as pd

from robustsc._views import Labelled


@dataclass(frozen=True, eq=False)
class GameView:
    """The variables of a game's `problem()`. A constraint on them binds the leader alone.

    Attributes
    ----------
    open
        By site name: one if it is open or chosen.
    flow
        Scenarios by routes. `Opportunistic` has no scenarios, and so one row.
    routes
        A DataFrame that describes the columns of `flow`.
    scenarios
        The names of the rows of `flow`.
    profit
        The leader's, by scenario name. A cost is a negative profit.
    price
        Of `ClosedLoop`, by market name: scenarios by periods.
    """

    open: Labelled
    flow: cp.Expression
    routes: pd.DataFrame
    scenarios: list[str]
    profit: Labelled
    price: dict[str, cp.Expression] | None = None
