"""The data that differ from one scenario to the next."""

from typing import Any

from robustsc._checks import Array
from robustsc.network.data.graph.general_form import Exposure
from robustsc.network.data.graph.structure import Structure


class Conditions:
    """The data of some scenarios, one row each.

    Subclasses put cvxpy parameters in their place, so one formulation serves every method.
    """

    def __init__(self, structure: Structure, rows: Array) -> None:
        self.structure, self.rows = structure, rows
        self.patterns = structure.scenarios.pattern[rows]

    @property
    def stated(self) -> Array:
        """The scenario of each row of the model."""
        return self.rows

    @property
    def histories(self) -> Array | None:
        """Rows by periods, as `Structure.histories`. Rows that share one decide alike."""
        every = self.structure.histories
        return None if every is None else every[self.stated]

    def data(self, values: Array) -> Any:
        """`values` has a row, or a number, for each of `rows`."""
        return values

    def by_pattern(self, values: Array) -> Any:
        return self.data(values[self.patterns])

    def demand(self, values: Array) -> Any:
        """Like `by_pattern`, for values in proportion to demand."""
        return self.by_pattern(values)

    def available(self, exposure: Exposure, factor: Array | float = 1.0) -> Any:
        """The share of capacity that is left to each of the exposure's groups, times `factor`."""
        return self.data(factor * exposure.available(self.structure.scenarios.course[self.rows]))
