"""Designs that are judged against the best that each scenario allows."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.distributions import DemandSet
from robustsc.network.analysis.time_shares import TimeShares
from robustsc.network.data.tables import structure_of, with_scenarios
from robustsc.network.formulation.requirement_base import Requirement
from robustsc.network.methods import selection
from robustsc.network.model import Network
from robustsc.network.require import PRobust, ProfitFloor
from robustsc.network.result.design import Design
from robustsc.parallel import series
from robustsc.risk import RiskMeasure
from robustsc.solvers.core.certificate import certify
from robustsc.solvers.core.interrupts import heeds_progress
from robustsc.solvers.core.thresholds import DEFAULT_GAP


@heeds_progress
def p_robust(
    network: Network,
    p: float,
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | DemandSet | None = None,
    *,
    revised: bool = True,
    require: Iterable[Requirement] = (),
    **options: Any,
) -> Design:
    """The best design in which every scenario earns the share `p` of its best; see `PRobust`.

    The revised form of Mohammaddust et al. optimises `risk`, by default the expectation. The
    classic form optimises the scenario in which nothing fails, and `risk` only breaks its ties;
    the certificate is that of the second step. `options` are those of `Network.optimize`.
    """
    ambiguity, options["demand"] = selection.sets_of(ambiguity, options.get("demand"))
    require = list(require)
    if revised:
        return network.optimize(risk, ambiguity, require=[*require, PRobust(p)], **options)
    _require_listed(network, options, "the classic p-robust design")
    shares = TimeShares.of(options)
    require.append(PRobust(p, network.scenario_optima(require, **selection.for_optima(options))))
    scenarios = structure_of(network).scenarios
    calm = scenarios.baseline("the classic p-robust design")
    chances = 1.0 * (np.arange(len(scenarios)) == calm)
    only_calm = with_scenarios(network, replace(scenarios, probability=chances))
    exactly: dict[str, Any] = shares.next(options, 2) | {"gap": 1e-6}
    with series():
        first = only_calm.optimize(require=require, **exactly)
    if not first.certificate.has_plan:
        return replace(first, model=network)
    best = structure_of(network).sign * first.scenarios.value.iloc[calm]
    require.append(ProfitFloor({scenarios.name[calm]: best - 1e-6 * abs(best)}))
    return network.optimize(risk, ambiguity, require=require, **shares.next(options))


@heeds_progress
def least_regret(
    network: Network, *, relative: bool = False, require: Iterable[Requirement] = (), **options: Any
) -> Design:
    """The design whose largest regret is least; that regret is the certificate's objective.

    A scenario's regret is how far its expected value falls short of its best, in money or, if
    `relative`, as a share of that best. The table of scenarios gains the columns `best` and
    `regret`.
    """
    ambiguity, options["demand"] = selection.sets_of(
        options.get("ambiguity"), options.get("demand")
    )
    options["ambiguity"] = ambiguity
    started, require, shares = time.perf_counter(), list(require), TimeShares.of(options)
    _require_listed(network, options, "the largest regret")
    sign, best = (
        structure_of(network).sign,
        network.scenario_optima(require, **selection.for_optima(options)),
    )
    size = np.abs(best.to_numpy()) if relative else np.ones(len(best))
    if not size.all():
        raise ValueError(
            f"the best value of {best.index[size.argmin()]!r} is 0, so no share of it is defined"
        )
    measure = _Regret(sign * best.to_numpy(), size / size.max())
    options["risk_over"] = "disruptions"
    design = network.optimize(measure, require=require, **shares.next(options))
    raw_certificate, scale = design.certificate, -sign / size.max()
    settings = {**design.settings, "risk": f"least {'relative ' * relative}regret"}
    bound = None if raw_certificate.bound is None else max(scale * raw_certificate.bound, 0)
    if raw_certificate.objective is None:
        return replace(design, settings=settings, certificate=replace(raw_certificate, bound=bound))
    certificate = certify(
        scale * raw_certificate.objective + 0.0,
        bound,
        maximize=False,
        target=options.get("gap", DEFAULT_GAP),
        seconds=time.perf_counter() - started,
        method=raw_certificate.method,
        solver=raw_certificate.solver,
        # Each scenario's best value is known only to a millionth. The unit is therefore set so that
        # the gap of a regret near zero is measured against the size of those values.
        unit=1e3 * np.abs(best).max() / size.max() or structure_of(network).money_unit,
    )
    scenarios = design.scenarios.assign(
        best=best, regret=sign * (best - design.scenarios.value) / size
    )
    return replace(design, certificate=certificate, settings=settings, scenarios=scenarios)


@heeds_progress
def largest_p(network: Network, **options: Any) -> float:
    """The largest p for which a p-robust design exists: one less the least relative regret."""
    certificate = least_regret(network, relative=True, **options).certificate
    if certificate.status != "optimal" or certificate.objective is None:
        raise ValueError(f"the largest p is not known: {certificate}")
    return 1 - certificate.objective


def _require_listed(network: Network, options: dict[str, Any], what: str) -> None:
    if structure_of(network).is_sampled or options.get("samples") is not None:
        raise ValueError(
            f"{what} turns on every scenario, and cannot be found from a sample of those that "
            "failure_probability gives; give a table of scenarios"
        )


@dataclass(frozen=True, eq=False)
class _Regret(RiskMeasure):
    """The negated largest regret, min_s (v_s − best_s) / size_s, of the scenarios' profits v.

    With unequal sizes the measure is not translation equivariant: adding a constant to every profit
    does not add that constant to the measure.
    """

    best: Array
    size: Array

    is_monotone = True
    decomposes = False

    @property
    def is_translation_equivariant(self) -> bool:
        return bool((self.size == 1).all())

    def in_units(self, unit: float) -> Self:
        return replace(self, best=self.best / unit)

    def formula(self, profits: cp.Expression, expectation: Any) -> cp.Expression:
        return cp.min(cp.multiply(1 / self.size, profits - self.best))

    def assess(self, profits: Array, nominal: Array, ambiguity: Ambiguity) -> tuple[float, Array]:
        return float(((profits - self.best) / self.size).min()), nominal
