"""A user's scenarios, and which of them a decision can tell apart from the data that it sees."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from robustsc._arrays import spans
from robustsc._checks import Array, distribution, finite
from robustsc._matching import Labels, labels_of
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.probabilities import as_ambiguity
from robustsc.decomposition.deterministic_equivalent import hashed
from robustsc.risk import Expectation, RiskMeasure
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.search_state import history_table
from robustsc.solvers.cvxpy_bridge.biaffine_reader import BiaffineReader
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.expressions import (
    NotUnderstoodError,
    hidden_parameters,
    operands,
    parameters_in,
)
from robustsc.solvers.cvxpy_bridge.leaves import Snapshot, assigned

# Two observations count as equal if they differ by at most this share of the terms that they are
# computed from, because rounding alone can cause such a difference.
_ROUNDING = 1e-13


def parameters_of(given: Mapping[cp.Parameter, Any], users: Sequence[Any], what: str) -> list[Any]:
    """The keys of `given`, checked to be cvxpy parameters that occur in one of the `users`.

    `users` are problems or expressions, and `what` names them in the error message.
    """
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f"give a mapping with at least one cvxpy parameter of the {what}")
    occurring = parameters_in(*users)
    # A chance constraint may have replaced a parameter by its value, and a `Snapshot` lists the
    # parameters so replaced. Such a parameter is accepted here, because the model reader refuses it
    # later with a message that says what to do.
    occurring += [p for each in occurring if isinstance(each, Snapshot) for p in each.taken]
    present = {parameter.id for parameter in occurring}
    for key in given:
        if not isinstance(key, cp.Parameter) or key.id not in present:
            raise ValueError(
                f"give a mapping whose keys are cvxpy parameters of the {what}; {key} is not one"
            )
    return list(given)


@dataclass(frozen=True)
class ScenarioData:
    """The scenarios' data, and the probabilities, risk measure and ambiguity set that weigh them.

    `values` maps each parameter to its value in each scenario, along the first axis.
    """

    values: dict[cp.Parameter, Array]
    probabilities: Array
    risk: RiskMeasure
    ambiguity: Ambiguity

    @classmethod
    def of(
        cls,
        given: Mapping[cp.Parameter, ArrayLike],
        probabilities: ArrayLike | None,
        risk: RiskMeasure | None,
        ambiguity: Ambiguity | None,
    ) -> Self:
        """Check the user's inputs, and match any labelled ones by their scenario labels."""
        rows, columns, values = Labels(), list[Labels](), {}
        for parameter, each in given.items():
            name, labels = f"the values of {parameter.name()}", rows.of_axes("sample")
            values[parameter] = finite(name, labels.by_sample(name, each))
            for other in columns:
                other.refuse_reordering(labels)
            rows, columns = labels.of_axes("sample"), [*columns, labels]
        count = max(each.shape[0] if each.ndim else 0 for each in values.values())
        if not count:
            raise ValueError("give at least one scenario, along the first axis of the values")
        for parameter, each in values.items():
            if each.shape != (count, *parameter.shape):
                raise ValueError(
                    f"the values of {parameter.name()} have the shape {each.shape}, not "
                    f"{(count, *parameter.shape)}"
                )
        weights = distribution(
            "probabilities", rows.by_sample("probabilities", probabilities), count
        )
        rows.join(labels_of(ambiguity))
        return cls(values, weights, risk or Expectation(), as_ambiguity(ambiguity))

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def paths(self) -> Array:
        """A number for each scenario, which is the same for scenarios with equal data."""
        return groups(np.hstack([each.reshape(len(self), -1) for each in self.values.values()]))

    def measured(self, objectives: Array, sign: int) -> float:
        """The risk measure of the scenarios' `objectives`, in the sense of the user's objective.

        Risk measures are defined on profits, so `sign` is 1 for profits and -1 for costs.
        """
        return sign * self.risk.evaluate(sign * objectives, self.probabilities, self.ambiguity)


@dataclass(frozen=True)
class ScenarioSolution:
    """A method's answer for a user's model with scenarios, before the last check.

    Attributes
    ----------
    decisions
        By variable, its value in each scenario along the first axis. Empty without a plan.
    values
        Each scenario's objective, or None if only the user's own expression can tell.
    unit
        An ordinary size of the objective, against which the gap of one near zero is measured.
    """

    certificate: Certificate
    decisions: Mapping[cp.Variable, Array] = field(default_factory=dict)
    values: Array | None = None
    history: pd.DataFrame = field(default_factory=history_table)
    unit: float = 1.0


class Observer:
    """Works out what expressions of the scenarios' parameters reveal about the scenario.

    Where it can, it reads an expression as linear forms in the columns of `table`.

    Attributes
    ----------
    table
        A row for each scenario, with the flattened values of all parameters side by side.
    """

    def __init__(self, values: Mapping[cp.Parameter, Array]) -> None:
        self._values = values
        self.table = np.hstack([each.reshape(len(each), -1) for each in values.values()])
        starts = np.cumsum([1, *(each.size for each in values)])
        places = zip(values, starts, strict=False)
        self._reader = BiaffineReader({p.id: at + np.arange(p.size) for p, at in places})

    def holds_data(self, part: Any) -> bool:
        """Whether an expression or constraint may depend on the scenarios' parameters."""
        return self._reader.may_vary(part)

    def signals(self, expression: cp.Expression) -> Array:
        """A label for each scenario (row) and each entry of `expression` (column).

        Two scenarios get the same label where the entry has the same value in both, up to rounding.
        """
        if (forms := self._forms(expression)) is not None:
            observed, size = self.table @ forms.T, np.abs(self.table) @ abs(forms).T
        else:
            observed = np.zeros((len(self.table), expression.size))
            for k in range(len(observed)):
                with assigned({parameter: each[k] for parameter, each in self._values.items()}):
                    observed[k] = value_of(expression).ravel()
            size = np.abs(observed)
        if not np.isfinite(observed).all():
            raise ValueError(f"{expression}, which a decision sees, has no value in some scenario")
        order = np.argsort(observed, axis=0)
        observed, size = (np.take_along_axis(each, order, axis=0) for each in (observed, size))
        is_new = np.diff(observed, axis=0) > _ROUNDING * np.maximum(size[1:], size[:-1])
        signals = np.zeros(observed.shape)
        np.put_along_axis(signals, order[1:], is_new.cumsum(axis=0), axis=0)
        return signals

    def unseen(self, seen: Sequence[cp.Expression], problem: cp.Problem) -> tuple[Array, Array]:
        """The data that are hidden from a decision that sees only `seen`, and the data shown to it.

        Both arrays have a row for each scenario and a column for each linear form of the
        parameters. The first holds the forms in `problem` that are no linear combination of the
        seen ones, and the second holds the seen ones.
        """
        if {id(each) for each in seen} >= set(map(id, self._values)):
            return self.table[:, :0], self.table
        varies = sp.diags_array(1.0 * (np.ptp(self.table, axis=0) > 0))
        none = [sp.csr_array((0, self.table.shape[1]))]
        known = [forms for each in seen if (forms := self._forms(each)) is not None]
        parts = [problem.objective.expr, *problem.constraints]
        needed = [forms for each in parts for forms in self._data_in(each, set(map(id, seen)))]
        shown, wanted = (sp.csr_array(sp.vstack(none + each) @ varies) for each in (known, needed))
        return self.table @ wanted[~spans(shown, wanted)].T, self.table @ shown.T

    def _forms(self, expression: cp.Expression) -> sp.csr_array | None:
        """The coefficients of `expression` on the columns of `table`, with a row for each entry.

        Constant terms are dropped. Returns None unless the expression is affine in the parameters
        and free of variables.
        """
        with suppress(NotUnderstoodError):
            if not (rows := self._reader(expression)).column.any():
                rows = rows.where(rows.datum > 0)
                shape = rows.size, self.table.shape[1]
                return sp.csr_array((rows.value, (rows.row, rows.datum - 1)), shape)
        return None

    def _data_in(self, part: Any, skipped: set[int]) -> list[sp.csr_array]:
        """The linear forms through which the parameters enter an expression or constraint, `part`.

        Each matrix has a row for each form, with its coefficients on the columns of `table`.
        `skipped` holds the ids of subexpressions to leave out, and gains those that are visited.
        """
        if id(part) in skipped or not self.holds_data(part):
            return []
        skipped.add(id(part))
        is_data = isinstance(part, cp.Expression) and not part.variables()
        if is_data and (forms := self._forms(part)) is not None:
            return [forms]
        below = [*operands(part), *hidden_parameters(part)]
        return [forms for each in below for forms in self._data_in(each, skipped)]


def groups(rows: Array) -> Array:
    """A number for each row, from zero in order of appearance, which equal rows share."""
    return pd.factorize(hashed(rows + 0.0, np.arange(rows.shape[1])).sum(axis=1))[0]
