"""The general form of a network, which is all that its formulation and its valuation know.

Decisions are made in advance. In each scenario, activities then run at levels that keep every
balance at zero and stay within every resource. All numbers here are in the user's units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
        """The vector's value at `decisions`, which are numbers or cvxpy expressions by kind."""
        parts = [matrix @ decisions[kind] for kind, matrix in self.terms.items()]
        parts += [] if self.constant is None else [self.constant]
        return sum(parts[1:], parts[0])


@dataclass(frozen=True)
class Limits:
    """Limits as the user stated them, which the diagnosis of infeasibility may loosen."""

    kind: str
    names: Array
    values: Array

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.kind, self.names[rows], self.values[rows])


@dataclass(frozen=True)
class Decision:
    """All the decisions of one kind: each a yes or no if `is_binary`, and otherwise a quantity.

    Attributes
    ----------
    zero, nonnegative
        Linear expressions in the decisions that must be zero, or at least zero. They tie these
        decisions to others.
    limited
        Pairs of a count of these decisions and the user's upper limit on it.
    """

    kind: str
    lower: Array
    upper: Array
    is_binary: bool
    costs: Costs
    zero: Sequence[Linear] = ()
    nonnegative: Sequence[Linear] = ()
    limited: Sequence[tuple[Linear, Limits]] = ()

    @property
    def is_free(self) -> Array:
        return self.lower < self.upper


@dataclass(frozen=True)
class Exposure:
    """How disruptions cut the capacity of some constraints. Rows in one group are cut alike.

    Attributes
    ----------
    parts
        Groups by parts (the sites, then the links): those on which each group depends.
    group
        The group of each row.
    rule
        How much capacity is available. With `share`, it is the share that the worst-hit part keeps.
        With `works`, it is all, unless a part is wholly down. With `standby`, it is none, unless a
        part is hit in the group's period. With `struck`, it is none until a part has been hit, in
        that period or earlier.
    period
        The period of each group. None stands for the first.
    enough
        For each group, the share that a part must keep so as not to count as hit. Below that,
        `standby` and `struck` make 1 − share / `enough` available. With None, any loss counts
        fully.
    """

    parts: sp.csr_array
    group: Array
    rule: Literal["share", "works", "standby", "struck"] = "share"
    period: Array | None = None
    enough: Array | None = None

    def __getitem__(self, rows: Array) -> Self:
        used, group = np.unique(self.group[rows], return_inverse=True)
        period = None if self.period is None else self.period[used]
        return replace(self, parts=self.parts[used], group=group, period=period)

    def in_periods(self, period: Array) -> Self:
        """A copy in which row k belongs to `period[k]`, with each group split by period."""
        count = period.max(initial=0) + 1
        used, group = np.unique(self.group * count + period, return_inverse=True)
        return replace(self, parts=self.parts[used // count], group=group, period=used % count)

    def available(self, course: Array) -> Array:
        """The share of capacity available under `rule`, as scenarios by groups of rows.

        `course` is the share of capacity that disruptions leave, as scenarios by periods by parts
        (the sites, then the links).
        """
        parts, counts = self.parts, np.diff(self.parts.indptr)
        period = 0 * counts if self.period is None else self.period.clip(max=course.shape[1] - 1)
        if self.rule == "struck":
            course = np.minimum.accumulate(course, axis=1)
        left = np.ones((len(course), len(counts)))
        if (exposed := counts > 0).any():
            shares = course[:, np.repeat(period, counts), parts.indices]
            left[:, exposed] = np.minimum.reduceat(shares, parts.indptr[:-1][exposed], axis=1)
        if self.rule == "share":
            return left
        if self.rule == "works":
            return 1.0 * (left > 0)
        if self.enough is None:
            return 1.0 * (left < 1)
        return 1 - np.divide(left, self.enough, out=1.0 * (left > 0), where=left < self.enough)


@dataclass(frozen=True)
class Excuses:
    """The failures that waive or lower minimum volumes, because they keep goods from moving.

    An "excuse" is the failure of one site or link in one period.

    Attributes
    ----------
    exposure
        A group for each excuse, whose available share says how fully the excuse applies.
    counts
        For each excuse, 1 if the design uses its site or link and has not fortified it, and else 0.
    lifts
        Minimum volumes by excuses: by how much the volume is lowered if the part is wholly down.
    """

    exposure: Exposure
    counts: Linear
    lifts: sp.csr_array


@dataclass(frozen=True)
class Resources:
    """A family of capacity constraints on the activities' levels.

    Each row is levels @ `use` ≤ a × `capacity` + (1 − a) × `spared`, where a is the share that
    `exposure` leaves in the scenario.

    Attributes
    ----------
    limits
        The limits that the user stated, if the rows come from any.
    period
        The period of each row. None means that each row is repeated in every period.
    spared
        The capacity that fortification protects.
    is_floor
        Whether both sides are negated, so that a row asks for a least use.
    is_stock
        Whether the capacity is an amount on hand, which more time does not renew.
    excuses
        The failures that lower the rows, if these are minimum volumes.
    """

    use: sp.csr_array
    capacity: Linear
    exposure: Exposure | None = None
    limits: Limits | None = None
    period: Array | None = None
    spared: Linear | None = None
    is_floor: bool = False
    is_stock: bool = False
    excuses: tuple[Excuses, ...] = ()

    def __len__(self) -> int:
        return self.use.shape[1]

    def __getitem__(self, which: Array) -> Self:
        rows = np.arange(len(self))[which]
        return self.taken(rows, self.use[:, rows])

    @property
    def urgency(self) -> Array:
        """The penalty for each unit by which a floor (a minimum volume or stock) is missed.

        On this scale, leaving a typical demand unmet costs 1. Required demand has priority, because
        a customer waits for it, so missing the whole of a floor costs only a thousandth of that.
        """
        assert self.limits is not None
        return 1e-3 / self.limits.values

    def taken(self, rows: Array, use: sp.csr_array) -> Self:
        """These constraints restricted to `rows`, which may repeat, and with a new `use`."""
        return replace(
            self,
            use=use,
            capacity=self.capacity[rows],
            exposure=self.exposure and self.exposure[rows],
            limits=self.limits and self.limits[rows],
            period=None if self.period is None else self.period[rows],
            spared=None if self.spared is None else self.spared[rows],
            excuses=tuple(replace(each, lifts=each.lifts[rows]) for each in self.excuses),
        )


@dataclass(frozen=True)
class Sourcing:
    """Linking rows for the markets of towns, which sell only a part of the goods that reach them.

    Some activities ("suppliers") run only if a candidate site is open. A variable for each says how
    much of its level is sold where it arrives. That is at most its `limit`, and the town's sales
    come from those variables and from its other arrivals. Integer binaries imply these rows, but
    they make the linear relaxation as tight as that of facility location.

    Attributes
    ----------
    suppliers
        The indices of those activities.
    limit
        For each supplier, the most that its town's market takes, times the binary of its site.
    market
        Suppliers by the towns' demand points: 1 where the supplier arrives.
    drawn
        Activities by those points: 1 for the sale, and -1 for each arrival that is not a supplier.
    """

    suppliers: Array
    limit: Linear
    market: sp.csr_array
    drawn: sp.csr_array


@dataclass(frozen=True)
class Form:
    """A network as a two-stage program: decisions, then activities in balances and resources.

    Attributes
    ----------
    costs
        The activities' unit costs, by the item under which they are reported.
    balance
        Activities by balances: what each brings, less what it takes.
    delivery
        Activities by demand points: 1 where the activity delivers to the point.
    period, balance_period
        The period of each activity, and of each balance.
    """

    decisions: Sequence[Decision]
    costs: Costs
    balance: sp.csr_array
    delivery: sp.csr_array
    resources: Sequence[Resources]
    period: Array
    balance_period: Array
    sourcing: Sourcing | None = None

    @property
    def activities(self) -> int:
        return self.delivery.shape[0]


def chosen(given: Choice, kind: str, default: Any) -> Array:
    """The given decisions of one kind, with `default` for those still to be optimised."""
    return filled(given.get(kind, np.nan), default)
