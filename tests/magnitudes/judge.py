"""What every family of cases shares, and the verdict on a certificate."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

GAP = 1e-4
PRECISION = 1e-6
UNLIMITED = 999999999


class Reference(NamedTuple):
    status: str
    value: float | None = None


@dataclass
class Case:
    """A problem, and the means to find its answer with and without robustsc.

    Attributes
    ----------
    scale
        An ordinary amount of the objective. A value near zero is measured against a thousandth.
    model
        The tables, or the cvxpy problem or problems.
    reference
        Returns the true `Reference`.
    solve
        Takes a method and the solver's options. Returns a certificate and what its plan breaks.
    """

    habits: list
    model: object
    maximize: bool
    scale: float
    reference: Callable
    solve: Callable
    methods: tuple = ("solve",)
    attitude: object = None

    def __str__(self):
        attitude = f" {self.attitude}" if self.attitude else ""
        return f"[{', '.join(self.habits)}]{attitude}"


class Draw(random.Random):
    """Seeded numbers, and a record of the habits drawn. An ordinary draw has no extreme ones."""

    def __init__(self, family, seed, ordinary=False):
        super().__init__(f"{family} {seed}")
        self.ordinary, self.habits = ordinary, []

    def chance(self, probability):
        return self.random() < probability

    def feature(self, name, probability):
        if drawn := self.chance(probability):
            self.habits.append(name)
        return drawn

    def habit(self, name, probability):
        return self.feature(name, 0 if self.ordinary else probability)

    def number(self, low, high, unit=1):
        return typed(self.uniform(low, high) * unit)

    def numbers(self, count, low, high, unit=1):
        return [self.number(low, high, unit) for _ in range(count)]

    def power(self, low, high):
        return float(f"1e{self.randint(low, high)}")

    def magnitude(self, name, low, high, probability=0.5, otherwise=1.0):
        """A power of ten, if this habit is drawn."""
        if self.ordinary or not self.chance(probability):
            return otherwise
        size = self.power(low, high)
        self.habits.append(f"{name} {size:g}")
        return size

    def units(self):
        """Units of price and of quantity, whose product keeps fixed costs within range."""
        price = self.magnitude("money", -6, 9)
        order = round(math.log10(price))
        return price, self.magnitude("quantity", max(-5, -9 - order), min(6, 11 - order))

    def probabilities(self, count, rare=False):
        """Decimals that sum to one. If `rare`, the last is a millionth."""
        weights = [self.uniform(0.1, 1) for _ in range(count - 1)]
        rest = [round(weight / (2 + sum(weights)), 3) for weight in weights]
        if rare and rest:
            rest[-1] = 1e-6
        return [round(1 - sum(rest), 6), *rest]


def typed(number, digits=4):
    return float(f"{number:.{digits}g}")


def best_of(values, sign=1):
    """The reference for the greatest of `values`, in which None stands for infeasible."""
    feasible = [value for value in values if value is not None]
    return (
        Reference("optimal", sign * float(max(feasible))) if feasible else Reference("infeasible")
    )


def exceeds(terms, limit, unit):
    """Whether a sum is over its limit, for the size of its terms and the `unit` of its row."""
    size = sum(map(abs, terms)) + abs(limit)
    return not math.fsum(terms) - limit <= PRECISION * size + 1e-9 * unit


def judge(certificate, reference, *, maximize, scale, broken=(), gap=GAP):
    """Return "ok", or the gravest kind of fault."""
    if certificate.status in ("infeasible", "unbounded"):
        return "ok" if certificate.status == reference.status else "false status"
    if broken:
        return "broken constraint"
    if reference.status == "infeasible":
        return "false status" if certificate.has_plan else "unproven"
    if reference.status == "unbounded":
        claims = certificate.status == "optimal" or certificate.bound is not None
        return "false status" if claims else "unproven"
    sign, size = 1 if maximize else -1, max(abs(reference.value), 1e-3 * scale)
    bound = certificate.bound
    if bound is not None and not sign * (reference.value - bound) <= PRECISION * size:
        return "wrong bound"
    if certificate.has_plan:
        loss = sign * (reference.value - certificate.objective)
        if not loss >= -PRECISION * size:
            return "better than the optimum"
        allowed = (gap + PRECISION) * max(size, abs(certificate.objective))
        if certificate.status == "optimal" and loss > allowed:
            return "worse than the gap"
    return "ok" if certificate.status == "optimal" else "unproven"


def trial(case, method, reference, time_limit=10, gap=GAP):
    """Solve a case, and return the verdict with a line of evidence."""
    expected = f"expected {reference.status} {reference.value!r}"
    try:
        certificate, broken = case.solve(method, time_limit=time_limit, gap=gap, progress=False)
    except Exception as error:
        return "exception", f"{case} {expected}; got {error!r:.300}"
    verdict = judge(
        certificate, reference, maximize=case.maximize, scale=case.scale, broken=broken, gap=gap
    )
    breaks = f"; breaks {', '.join(broken[:3])}" if broken else ""
    return verdict, f"{case} {expected}; got {certificate}{breaks}"
