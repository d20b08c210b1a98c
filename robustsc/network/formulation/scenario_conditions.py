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
        """The scenario of each row of the model: all of `rows`, or one if parameters vary it."""
        return self.rows

    @property
    def histories(self) -> Array | None:
        """The scenario tree, as a label for each row of the model and each period.

        Rows with the same label have looked the same so far, and must decide alike in that period
        (nonanticipativity). The result is None if there is nothing to enforce.
        """
        every = self.structure.histories
        return None if every is None else every[self.stated]

    def data(self, values: Array) -> Any:
        """`values` as they enter the model: unchanged here, but perhaps parameters in a subclass.

        `values` has a row, or a number, for each of the scenarios `rows`.
        """
        return values

    def by_pattern(self, values: Array) -> Any:
        """Each scenario's row of `values`, as data of the model.

        `values` has a row for each version ("pattern") of the demand table.
        """
        return self.data(values[self.patterns])

    def demand(self, values: Array) -> Any:
        """Each scenario's row of `values` that are proportional to demand, as data of the model.

        `values` has a row for each version of the demand table. A subclass in which demand is an
        uncertain parameter scales them with it.
        """
        return self.by_pattern(values)

    def available(self, exposure: Exposure, factor: Array | float = 1.0) -> Any:
        """The share of capacity that disruptions leave, times `factor`, as data of the model.

        The result is scenarios by the groups of constraints that `exposure` cuts alike.
        """
        return self.data(factor * exposure.available(self.structure.scenarios.course[self.rows]))
