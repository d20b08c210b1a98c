"""The games' shared method: the follower's KKT conditions as SOS1 constraints."""

import cvxpy as cp

from robustsc import bilevel
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings


def solve_kkt(
    leader: cp.Problem,
    follower: cp.Problem,
    follower_variables: list[cp.Variable],
    solver: str | None,
    settings: Settings,
    progress: bool | None,
) -> Certificate:
    return bilevel.solve(
        leader,
        follower,
        follower_variables=follower_variables,
        method="sos1",
        gap=settings.gap,
        time_limit=settings.seconds_left,
        solver=solver,
        progress=progress,
    )
