"""A game's variables by name and in the user's units, so that users can add constraints."""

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
        The flows, with a row for each scenario and a column for each row of `routes`.
        `Opportunistic` has no scenarios, and so one row.
    routes
        A DataFrame that describes the columns of `flow`.
    scenarios
        The names of the rows of `flow`.
    profit
        The leader's profit, by scenario name. A cost is a negative profit.
    price
        For `ClosedLoop` only: the leader's prices by market name, each scenarios by periods.
    """

    open: Labelled
    flow: cp.Expression
    routes: pd.DataFrame
    scenarios: list[str]
    profit: Labelled
    price: dict[str, cp.Expression] | None = None
