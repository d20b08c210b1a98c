"""What the models that users solve in cvxpy share: vectors by name, and their units."""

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
        found = positions(wanted, self.names)
        if (found < 0).any():
            name = wanted[found.argmin()]
            raise ValueError(f"{name!r} is not {self._what}{suggestion(str(name), self.names)}")
        return self.expression[found[0] if isinstance(names, str) else found]

    @property
    def value(self) -> pd.Series | pd.DataFrame | None:
        """The values by name, once the problem is solved."""
        is_variable = isinstance(self.expression, cp.Expression)
        if (found := self.expression.value if is_variable else self.expression) is None:
            return None
        return (pd.Series if found.ndim == 1 else pd.DataFrame)(found + 0.0, self.names)


def anchored(problem: cp.Problem, view: View) -> tuple[cp.Problem, View]:
    """`problem`, and its `view` with a variable that is zero added to every entry.

    Some entries are constants, such as the throughput of a closed site. cvxpy hides a constraint
    without a variable from SCIP, even one that fails.
    """
    zero = cp.Variable(name="anchor", bounds=[0, 0])
    for name, entry in vars(view).items():
        if isinstance(entry, Labelled) and entry.names:
            entry.expression = entry.expression + zero
        elif isinstance(entry, cp.Expression):
            vars(view)[name] = entry + zero
    return cp.Problem(problem.objective, [*problem.constraints, zero == 0]), view


def require_resolvable(money: float) -> None:
    """Refuse an objective that is to be stated in the user's money, if a solver could not take it.

    `money` is what a usual delivery costs or earns. A solver's tolerances are absolute, so it takes
    tiny costs for zero, and fails on the rounding of huge ones.
    """
    if not 1e-3 <= money <= 1e12:
        raise ValueError(
            f"a usual delivery is worth about {money:.0e}, and a solver resolves only 1e-03 to "
            "1e+12. State money in another unit, or use optimize, which scales it"
        )


def counted_in(name: str, unit: float) -> str:
    """The name of a variable that counts in multiples of `unit`, such as `flow/512`."""
    return name if unit == 1 else f"{name}/{unit:g}"
