"""Linear relaxations of terms that are not convex."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import finite
from robustsc.solvers.cvxpy_bridge.expressions import Formula, as_expression

__all__ = ["mccormick"]


def mccormick(
    x: Any, y: Any, x_range: tuple[ArrayLike, ArrayLike], y_range: tuple[ArrayLike, ArrayLike]
) -> Formula:
    """A variable that stands for the entrywise product x y, and its McCormick envelopes.

    The envelopes also keep x and y in their ranges. They are exact where either factor is at an end
    of its range, as a binary is. Elsewhere this is only a relaxation: in the middle the variable
    can miss the product by a quarter of the two ranges' widths multiplied, and an optimiser will
    use that.
    """
    x, y = as_expression(x), as_expression(y)
    (x_low, x_high), (y_low, y_high) = (
        [finite("a range", end) for end in ends] for ends in (x_range, y_range)
    )
    if (x_low > x_high).any() or (y_low > y_high).any():
        raise ValueError("a range must be (low, high)")
    product = cp.Variable(np.broadcast_shapes(x.shape, y.shape))

    def plane(x_corner: ArrayLike, y_corner: ArrayLike) -> cp.Expression:
        return cp.multiply(x_corner, y) + cp.multiply(y_corner, x) - np.multiply(x_corner, y_corner)

    rows = [product >= plane(x_low, y_low), product >= plane(x_high, y_high)]
    rows += [product <= plane(x_low, y_high), product <= plane(x_high, y_low)]
    # The four planes keep each factor within its range, unless the other factor's range is a single
    # point. In that case the range is stated explicitly.
    rows += [x >= x_low, x <= x_high] if (y_low == y_high).any() else []
    rows += [y >= y_low, y <= y_high] if (x_low == x_high).any() else []
    return product, rows
