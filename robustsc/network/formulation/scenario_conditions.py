"""The data that differ from one scenario to the next."""

from typing import Any

from robustsc._checks import Array
from robustsc.network.data.graph.general_form import Exposure
from robustsc.network.data.graph.structure import Structure


class Conditions:
    """The data of the scenarios `rows`, with a row for each.

    Subclasses put cvxpy parameters in place of the data, so one formulation serves every method.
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
        """`Structure.histories` for the model's rows. Rows with one history must decide alike."""
        every = self.structure.histories
        return None if every is None else every[self.stated]

    def data(self, values: Array) -> Any:
        """`values` as they enter the model: unchanged here, but perhaps parameters in a subclass.

        `values` has a row, or a number, for each of `rows`.
        """
        return values

    def by_pattern(self, values: Array) -> Any:
        """As `data`, for `values` that have a row for each pattern of demand."""
        return self.data(values[self.patterns])

    def demand(self, values: Array) -> Any:
        """Like `by_pattern`, for values in proportion to demand."""
        return self.by_pattern(values)

    def available(self, exposure: Exposure, factor: Array | float = 1.0) -> Any:
        """The share of capacity that is left to each of the exposure's groups, times `factor`."""
        return self.data(factor * exposure.available(self.structure.scenarios.course[self.rows]))
