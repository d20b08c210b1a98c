"""Affine decision rules (Ben-Tal, Goryashko, Guslitzer and Nemirovski, 2004)."""

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.robust.counterpart import Copies, Policy
from robustsc.robust.model import Model, Stage
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine
from robustsc.solvers.cvxpy_bridge.columns import Columns
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError


def affine_rules(model: Model, columns: Columns, is_strict: bool = True) -> Policy:
    """Each adaptive column as a value at the nominal outcome, plus multiples of what it sees.

    A column that sees enough to know a lifted variable depends on that too. One that sees all of
    a Wasserstein ball's data has a rule for each sample; for any other, that would be foresight.

    An uncertain coefficient times a rule would be quadratic in the data. Such a column is refused,
    or unless it `is_strict`, kept constant in each event.
    """
    uncertainty, events = model.uncertainty, len(model.uncertainty.region)
    priced = _with_uncertain_coefficients(model, is_strict)
    parts, is_own, count = [], [], 0
    for stage in model.stages:
        features, by_event = _features(model, stage)
        shape = len(stage.columns), features.size
        has = np.ones(shape, dtype=bool)
        has[np.isin(stage.columns, priced), 1:] = False
        entry, feature = np.nonzero(has)
        terms = features[feature]
        parts.append(
            Biaffine.of(shape[0], entry[terms.row], count + terms.row, terms.datum, terms.value)
        )
        is_own.append(np.full(len(entry), by_event and events > 1))
        count += len(entry)
    own, values = np.concatenate(is_own), Biaffine.stack(parts)
    place = np.zeros(count, dtype=int)
    place[~own], place[own] = columns.new((~own).sum()), columns.placeholders(own.sum())
    copies = Copies(
        place[own], columns.new(events * own.sum()).reshape(len(uncertainty.region), -1)
    )
    return Policy(
        Biaffine.of(values.size, values.row, place[values.column], values.datum, values.value),
        copies,
    )


def _features(model: Model, stage: Stage) -> tuple[Biaffine, bool]:
    """The number one, then each form that varies, about its centre; and if they differ by event."""
    uncertainty, size = model.uncertainty, model.uncertainty.size
    lifted, region = uncertainty.revealed_by(stage.seen), uncertainty.region
    forms = sp.vstack([stage.seen, sp.eye_array(size, format="csr")[lifted]], format="csr")
    swing = abs(forms @ region.directions).max(axis=1).toarray().ravel()
    forms = sp.diags_array(1 / swing[swing > 0]) @ forms[swing > 0]
    by_event = bool(np.isin(uncertainty.distance, lifted).any())
    if by_event:
        centre = Biaffine.affine(forms, 1 + size + np.arange(size))
    else:
        centre = Biaffine.single(value=forms @ uncertainty.reference)
    features = Biaffine.affine(forms, 1 + np.arange(size)) + -centre
    return Biaffine.stack([Biaffine.single(value=[1.0]), features]), by_event


def _with_uncertain_coefficients(model: Model, is_strict: bool) -> Array:
    both = Biaffine.stack([model.rows, model.maxima.pieces])
    priced = both.where((both.datum > 0) & np.isin(both.column, model.adaptive))
    if is_strict and len(priced.row):
        raise NotUnderstoodError(
            "an affine rule may not be multiplied by an uncertain number. For uncertain costs, use "
            'method="exact"',
            *[model.source_of(row) for row in priced.row[:1] if row < model.rows.size],
        )
    return priced.column


def coefficients_of(model: Model, policy: Policy, x: Array) -> Array:
    """Events by adaptive columns by [1, data], for the values `x` of the policy's columns."""
    size, centres, copies = model.uncertainty.size, model.uncertainty.region.center, policy.copies
    terms = Biaffine.single(model.adaptive) if policy.values is None else policy.values
    found, own = np.zeros((len(centres), terms.size, 1 + size)), x.copy()
    is_centre = terms.datum > size
    for event, centre in enumerate(centres):
        own[copies.placeholders] = x[copies.columns[event % len(copies.columns)]]
        value = (
            terms.value * own[terms.column] * np.append(1, centre)[(terms.datum - size) * is_centre]
        )
        np.add.at(found[event], (terms.row, terms.datum * ~is_centre), value)
    return found
