"""The general form of a network, which is all that its formulation and its valuation know.

Decisions are made in advance. In each scenario, activities then run at levels that keep every
balance at zero and stay within every resource. All numbers here are in the user's units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled
from robustsc._checks import Array

# The decisions as numbers, by kind. A missing kind or a NaN is left to be optimised.
Choice = Mapping[str, Array]
# The cost of one unit of each decision or activity, by the item under which it is reported.
Costs = Mapping[str, Array]


@dataclass(frozen=True)
class Linear:
    """A vector: `constant` + Σ terms[kind] @ the decisions of that kind."""

    terms: Mapping[str, sp.csr_array] = field(default_factory=dict)
    constant: Array | None = None

    def __len__(self) -> int:
        return next(iter(self.terms.values()), self.constant).shape[0]  # type: ignore[union-attr]

    def __getitem__(self, rows: Array) -> Self:
        constant = None if self.constant is None else self.constant[rows]
        return type(self)({kind: each[rows] for kind, each in self.terms.items()}, constant)

    def at(self, decisions: Mapping[str, Any]) -> Any:
        """Its value, for numbers or for cvxpy expressions."""
        parts = [matrix @ decisions[kind] for kind, matrix in self.terms.items()]
        parts += [] if self.constant is None else [self.constant]
        return sum(parts[1:], parts[0])


@dataclass(frozen=True)
class Decision:
    """All the decisions of one kind: each a yes or no if `is_binary`, and otherwise a quantity.

    Attributes
    ----------
    zero, nonnegative
        What ties them to other decisions.
    """

    kind: str
    lower: Array
    upper: Array
    is_binary: bool
    costs: Costs
    zero: Sequence[Linear] = ()
    nonnegative: Sequence[Linear] = ()

    @property
    def is_free(self) -> Array:
        return self.lower < self.upper


@dataclass(frozen=True)
class Exposure:
    """How disruptions cut some rows of capacity. The rows of one `group` are cut alike.

    Attributes
    ----------
    parts
        Groups by the sites, then the links, on which each depends.
    rule
        `share` leaves the share of the worst-hit part. `works` leaves all, unless a part is wholly
        down. `standby` leaves nothing, unless a part is hit.
    """

    parts: sp.csr_array
    group: Array
    rule: Literal["share", "works", "standby"] = "share"

    def __getitem__(self, rows: Array) -> Self:
        used, group = np.unique(self.group[rows], return_inverse=True)
        return type(self)(self.parts[used], group, self.rule)

    def available(self, share: Array) -> Array:
        """Scenarios by groups, from the `share` that each scenario leaves of each part."""
        parts, left = self.parts, np.ones((len(share), self.parts.shape[0]))
        if (exposed := np.diff(parts.indptr) > 0).any():
            starts = parts.indptr[:-1][exposed]
            left[:, exposed] = np.minimum.reduceat(share[:, parts.indices], starts, axis=1)
        if self.rule == "share":
            return left
        return 1.0 * (left > 0 if self.rule == "works" else left < 1)


@dataclass(frozen=True)
class Limits:
    """Capacities as the user stated them, which the diagnosis of infeasibility may raise."""

    kind: str
    names: Array
    values: Array


@dataclass(frozen=True)
class Resources:
    """The rows levels @ `use` ≤ `capacity` × what `exposure` leaves of it."""

    use: sp.csr_array
    capacity: Linear
    exposure: Exposure | None = None
    limits: Limits | None = None

    def __len__(self) -> int:
        return self.use.shape[1]

    def __getitem__(self, which: Array) -> Self:
        rows, limits = np.arange(len(self))[which], self.limits
        return type(self)(
            self.use[:, rows],
            self.capacity[rows],
            self.exposure and self.exposure[rows],
            limits and Limits(limits.kind, limits.names[rows], limits.values[rows]),
        )


@dataclass(frozen=True)
class Form:
    """
    Attributes
    ----------
    costs
        Of the activities.
    balance
        Activities by balances: what each brings, less what it takes.
    delivery
        Activities by demand points.
    """

    decisions: Sequence[Decision]
    costs: Costs
    balance: sp.csr_array
    delivery: sp.csr_array
    resources: Sequence[Resources]

    @property
    def activities(self) -> int:
        return self.delivery.shape[0]


def chosen(given: Choice, kind: str, default: Any) -> Array:
    """The given decisions of one kind, with `default` for those that are left open."""
    return filled(given.get(kind, np.nan), default)
