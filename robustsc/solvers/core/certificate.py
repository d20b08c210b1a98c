"""Certificates: the status, objective, bound and gap that are reported with every answer."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, Self

from robustsc.solvers.core.thresholds import LEAST_SIZE, PRECISION

Status = Literal["optimal", "feasible", "estimated", "infeasible", "unbounded", "no_solution"]


@dataclass(frozen=True, repr=False)
class Certificate:
    """The value of a returned plan, and how far from the best it can be.

    Attributes
    ----------
    status
        `optimal` (within the gap asked for), `feasible` (a plan without that proof), `estimated`
        (a plan that was chosen on a random sample), `infeasible`, `unbounded`, or `no_solution`
        (stopped without a plan).
    objective
        The exact value of the returned plan; None without a plan. If it is `estimated`, its value
        on a fresh sample.
    bound
        No plan is better than this; None if nothing is proven. If it is `estimated`, this holds
        with 95% confidence.
    gap
        |bound − objective| / |objective|; None if either is missing.
    interval
        The 95% confidence interval of an objective that is `estimated`, and else None.
    """

    status: Status
    objective: float | None
    bound: float | None
    gap: float | None
    seconds: float
    method: str
    solver: str
    interval: tuple[float, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        # A certificate that is read from a file has its interval as a list, so make that a tuple.
        object.__setattr__(self, "interval", self.interval and tuple(self.interval))

    @property
    def has_plan(self) -> bool:
        return self.status in ("optimal", "feasible", "estimated")

    def to_dict(self) -> dict[str, Any]:
        return {k: v for k, v in asdict(self).items() if k != "interval" or v is not None}

    def __repr__(self) -> str:
        facts = [
            f"{name} {value + 0.0:{style}}"
            for name, value, style in (
                ("objective", self.objective, ",.10g"),
                ("bound", self.bound, ",.10g"),
                ("gap", self.gap, ".4%"),
            )
            if value is not None
        ]
        if self.interval is not None:
            facts[0] += " (95%: {:,.7g} to {:,.7g})".format(*self.interval)
        how = f"({self.method}, {self.solver}, {self.seconds:.2f} s)"
        return f"{', '.join([self.status, *facts])} {how}"


@dataclass(frozen=True, repr=False)
class BilevelCertificate(Certificate):
    """A certificate for a leader, with the follower re-solved at the leader's decision.

    Attributes
    ----------
    follower_objective
        What the returned reply is worth to the follower.
    follower_gap
        How far the returned reply falls short of the follower's best, relative to its size.
    pessimistic_objective
        What the leader would get if the follower broke its ties against it; None if not known.
    """

    follower_objective: float | None = None
    follower_gap: float | None = None
    pessimistic_objective: float | None = None

    @classmethod
    def of(cls, certificate: Certificate, **fields: Any) -> Self:
        """Extend `certificate` with the follower's `fields`.

        The status `optimal` is lowered to `feasible` unless the reply is shown to be the follower's
        best.
        """
        extended = cls(**(asdict(certificate) | fields))
        if extended.status == "optimal" and (
            extended.follower_gap is None or extended.follower_gap > 10 * PRECISION
        ):
            return replace(extended, status="feasible")
        return extended

    def __repr__(self) -> str:
        facts = "" if self.follower_gap is None else f"; follower's gap {self.follower_gap:.1e}"
        if self.pessimistic_objective is not None:
            facts += f", {self.pessimistic_objective:,.10g} if ties go against the leader"
        return super().__repr__() + facts


class NoPlanError(ValueError):
    """A step needed a plan, and the solve that `certificate` describes gave none."""

    def __init__(self, message: str, certificate: Certificate) -> None:
        super().__init__(message, certificate)
        self.certificate = certificate

    def __str__(self) -> str:
        return str(self.args[0])


def relative_gap(objective: float, bound: float, unit: float = 1.0) -> float:
    """|bound − objective| / |objective|, with a divisor of at least a thousandth of `unit`.

    `unit` is an ordinary size of the objective. It keeps the gap finite for an objective near zero.
    """
    return abs(bound - objective) / max(abs(objective), LEAST_SIZE * unit)


def is_within_gap(objective: float, bound: float, gap: float, unit: float = 1.0) -> bool:
    """Whether a plan counts as optimal. A `gap` below the solvers' precision is raised to that."""
    return relative_gap(objective, bound, unit) <= max(gap, PRECISION)


def certify(
    objective: float,
    bound: float | None,
    *,
    maximize: bool,
    target: float,
    seconds: float,
    method: str,
    solver: str,
    unit: float = 1.0,
) -> Certificate:
    """The certificate of a plan with the exact value `objective`, given `bound`.

    The plan is `optimal` if its relative gap is within `target`, and else `feasible`.
    """
    if bound is not None and math.isfinite(bound):
        excess = objective - bound if maximize else bound - objective
        # A plan that beats its bound by more than rounding shows that the bound proves nothing.
        if excess <= 10 * PRECISION * max(abs(objective), unit):
            bound = objective if excess > 0 else bound
            gap = relative_gap(objective, bound, unit)
            status: Status = (
                "optimal" if is_within_gap(objective, bound, target, unit) else "feasible"
            )
            return Certificate(
                status, float(objective), float(bound), float(gap), seconds, method, solver
            )
    return Certificate("feasible", float(objective), None, None, seconds, method, solver)


def revalued(
    certificate: Certificate,
    objective: float,
    bound: float | None,
    maximize: bool,
    target: float,
    unit: float = 1.0,
) -> Certificate:
    """The certificate of the same solve, judged by another objective and bound."""
    return certify(
        objective,
        bound,
        maximize=maximize,
        target=target,
        seconds=certificate.seconds,
        method=certificate.method,
        solver=certificate.solver,
        unit=unit,
    )
