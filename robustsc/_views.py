"""What the models that users solve in cvxpy share: vectors indexed by name, and their units."""

from typing import Any, TypeVar

import cvxpy as cp
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.tables.faults import suggestion

View = TypeVar("View")


class Labelled:
    """A vector that is indexed by one name or a list of names.

    Attributes
    ----------
    expression
        The whole vector, in the order of `names`.
    """

    def __init__(self, vector: Any, names: Array, what: str) -> None:
        self.expression, self.names, self._what = vector, list(names), what

    def __repr__(self) -> str:
        return f"<an entry for each of {self.names}>"

    def __getitem__(self, names: str | list[str]) -> Any:
        wanted = [names] if isinstance(names, str) else list(names)
        indices = positions(wanted, self.names)
        if (indices < 0).any():
            name = wanted[indices.argmin()]
            raise ValueError(f"{name!r} is not {self._what}{suggestion(str(name), self.names)}")
        return self.expression[indices[0] if isinstance(names, str) else indices]

    @property
    def value(self) -> pd.Series | pd.DataFrame | None:
        """The values by name, once the problem is solved."""
        is_variable = isinstance(self.expression, cp.Expression)
        if (values := self.expression.value if is_variable else self.expression) is None:
            return None
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values + 0.0, self.names)


def anchored(problem: cp.Problem, view: View) -> tuple[cp.Problem, View]:
    """`problem` and its `view`, with a variable fixed at zero added to every entry of the view.

    The view holds the named expressions, such as flows, on which users write their own constraints.
    Some entries are constants, such as the throughput of a closed site, so a user's constraint on
    them would have no variable. cvxpy does not pass such a constraint to SCIP, even if it is
    violated.
    """
    zero = cp.Variable(name="anchor", bounds=[0, 0])
    for name, entry in vars(view).items():
        if isinstance(entry, Labelled) and entry.names:
            entry.expression = entry.expression + zero
        elif isinstance(entry, cp.Expression):
            vars(view)[name] = entry + zero
    return cp.Problem(problem.objective, [*problem.constraints, zero == 0]), view


def require_resolvable(money: float) -> None:
    """Refuse an objective in the user's own money unit if its scale is beyond a solver's precision.

    `money` is what a typical delivery costs or earns. A solver's tolerances are absolute, so it
    takes tiny costs for zero, and fails on the rounding errors of huge ones.
    """
    if not 1e-3 <= money <= 1e12:
        raise ValueError(
            f"a usual delivery is worth about {money:.0e}, and a solver resolves only 1e-03 to "
            "1e+12. State money in another unit, or use optimize, which scales it"
        )


def counted_in(name: str, unit: float) -> str:
    """The name of a variable that counts in multiples of `unit`, such as `flow/512`."""
    return name if unit == 1 else f"{name}/{unit:g}"
