"""The usual shapes of a family of resources, and what periods and fortification do to any.

No bound here is a guessed big-M: each follows from the most that is worth delivering.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.graph.activities import by_period
from robustsc.network.data.graph.arcs import weighted
from robustsc.network.data.graph.general_form import Decision, Exposure, Limits, Linear, Resources
from robustsc.network.data.graph.structure import Structure

_AMPLE = 16


def limited(
    structure: Structure,
    kind: str,
    names: Any,
    use: sp.csr_array,
    limits: Any,
    exposure: Exposure | None = None,
    most: Array | None = None,
) -> Resources:
    """A resource for each of `limits` that is not empty or infinite, in each period.

    `use` is activities by limits. `most` is the most that each could be used, if that is known.
    """
    limits, use = filled(limits, np.inf), sp.csr_array(use)
    if not np.isfinite(use.data).all():
        raise ValueError(f"what is used of the {kind} must be a number for every activity")
    most = structure.most_flow @ abs(use) if most is None else most
    capacity = Linear(constant=capped(structure, limits, most, exposure))
    stated = Limits(kind, np.asarray(names, dtype=object), limits)
    return Resources(use, capacity, exposure, stated)[np.isfinite(limits)]


def times(kind: str, which: Array, count: int, amounts: Any) -> Linear:
    """Each of `amounts`, times `which` of the `count` decisions of one kind."""
    return Linear({kind: weighted(incidence(which, count), amounts)})


def if_open(structure: Structure, site: Array, amounts: Any) -> Linear:
    return times("open", site, len(structure.sites), amounts)


def gates(structure: Structure, use: sp.csr_array, site: Array, most: Array) -> Resources:
    """Up to `most` for each row while its `site` is open and not wholly down, and else nothing."""
    exposure = replace(structure.exposure(site), rule="works")
    return Resources(use, if_open(structure, site, most), exposure)


def floors(use: sp.csr_array, least: Linear, stated: Limits, period: Array) -> Resources:
    """At least `least` of `use`, for each of the `stated` limits that is above zero."""
    negated = Linear({kind: -each for kind, each in least.terms.items()})
    return Resources(-use, negated, None, stated, period, is_floor=True)[stated.values > 0]


def by_key(keys: Array, wanted: Array) -> sp.csr_array:
    """Activities by `wanted` keys. An activity may have a row of them, padded with -1."""
    return incidence(positions(keys.ravel(), wanted).reshape(keys.shape), len(wanted))


def capped(structure: Structure, capacity: Array, use: Array, exposure: Exposure | None) -> Array:
    """With "unlimited" cut to ample: far more than `use` needs at the least share that is left.

    A huge capacity times a binary that is a hair above zero would serve everything for nothing.
    """
    if exposure is not None and exposure.rule == "share":
        use = (
            use
            / exposure.available(structure.scenarios.least_positive[None, None])[0, exposure.group]
        )
    return np.minimum(capacity, _AMPLE * use)


def in_periods(resources: Resources, structure: Structure) -> Resources:
    """With a row for each period in which one is used."""
    periods, period = structure.periods, resources.period
    if len(periods) == 1:
        return replace(resources, period=np.zeros(len(resources), dtype=int))
    if period is None:
        use, rows, period = by_period(resources.use, structure.arcs.period, len(periods))
        resources = resources.taken(rows, use)
    exposure, stated = resources.exposure, resources.limits
    return replace(
        resources,
        period=period,
        exposure=exposure and exposure.in_periods(period),
        limits=stated and replace(stated, names=periods.labelled(stated.names, period)),
    )


def fortifiable(resources: Resources, decisions: Sequence[Decision]) -> list[Resources]:
    """The rows of a fortified site get back what a disruption takes.

    They get back that share of the most that they could have. Where that is not what they have, as
    with sizes, a second row holds them to it.
    """
    upper, exposure = {each.kind: each.upper for each in decisions}, resources.exposure
    if exposure is None or exposure.rule not in ("share", "works") or not upper["fortified"].any():
        return [resources]
    count, terms = len(upper["fortified"]), resources.capacity.terms
    parts = exposure.parts[exposure.group]
    site = weighted(parts[:, :count], parts.sum(axis=1) == 1) @ sp.diags_array(upper["fortified"])
    if not (is_spared := site.sum(axis=1) > 0).any():
        return [resources]
    gains = {kind: each.maximum(0) for kind, each in terms.items()}
    most = replace(resources.capacity, terms=gains).at(upper)
    varies = sum((abs(terms[kind]) @ upper[kind] for kind in terms.keys() - {"open"}), 0 * most)
    return [
        replace(resources, spared=Linear({"fortified": weighted(site, most)})),
        replace(resources, exposure=None)[is_spared & (varies > 0)],
    ]
