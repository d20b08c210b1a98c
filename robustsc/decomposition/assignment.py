"""A recourse in which every lane serves one point, and is switched on by at most one binary."""

from dataclasses import dataclass

from robustsc._checks import Array


@dataclass(frozen=True)
class Assignment:
    """In each scenario, minimise Σ cost x + Σ (charge z − value q), where q sums a point's x.

    With z the binary of a point and y that of a lane, least z ≤ q ≤ most z and x ≤ most y. A
    binary is a column of the first stage, or -1 for one that is always on.

    Attributes
    ----------
    point, gate, cost
        For each lane. `gate` is its binary.
    works
        Scenarios by lanes.
    row, weight
        For each lane, the row of `capacity` that it takes from, or -1, and how much. The lanes of
        one row have one gate.
    capacity
        Scenarios by rows.
    point_gate
        For each point.
    least, most, value, charge
        Scenarios by points.
    """

    point: Array
    gate: Array
    cost: Array
    works: Array
    row: Array
    weight: Array
    capacity: Array
    point_gate: Array
    least: Array
    most: Array
    value: Array
    charge: Array

    @property
    def is_capacitated(self) -> bool:
        return bool((self.row >= 0).any())
