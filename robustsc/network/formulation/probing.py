"""Whether a requirement treats each scenario on its own, as the methods that decompose assume."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._checks import Array
from robustsc.demand import Tangents
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.terms import Needs, Requirement
from robustsc.solvers.cvxpy_bridge.compiler import Compiled


class _Watched(Conditions):
    has_given_data = False
    histories = None

    def data(self, values: Array) -> Any:
        self.has_given_data = True
        return super().data(values)

    def by_pattern(self, values: Array) -> Any:
        return values[self.patterns]


def probe(decisions: Decisions, requirements: Sequence[Requirement]) -> Needs:
    """They get another number of rows than there are scenarios, so data for all do not fit."""
    count = len(decisions.structure.scenarios)
    conditions = _Watched(decisions.structure, np.arange(3 if count == 2 else 2) % count)
    operations = Operations(decisions, conditions, Tangents(2))
    terms = [each.terms(decisions) for each in requirements]
    shared = [*decisions.variables.values(), *(v for each in terms for v in each.variables)]
    conditions.has_given_data = False
    try:
        rows = [row for each in terms for row in each.on_operations(operations)]
        is_joined = bool(rows) and _joins_rows(operations.levels, rows, shared)
    except (ValueError, IndexError, KeyError):
        # If the requirement itself is at fault, the extensive form meets the same error.
        is_joined = True
    is_listed = is_joined or conditions.has_given_data
    return Needs.only(listed_scenarios=is_listed, extensive_form=is_joined)


def _joins_rows(flow: cp.Variable, rows: list[cp.Constraint], shared: list[cp.Variable]) -> bool:
    """Whether a chain of constraints leads from one row of `flow` to another, past `shared`."""
    mentioned = sum(cp.sum(each) for each in (flow, *shared))
    compiled = Compiled(cp.Problem(cp.Minimize(mentioned), rows))
    program, own = compiled.program, np.ones(compiled.program.size)
    for variable in shared:
        own[compiled.columns(variable)] = 0
    heads = np.arange(len(program.cones.slack))
    sizes = [*program.cones.second_order, len(heads) - sum(program.cones.second_order)]
    cones = sp.csr_array(
        (1.0 + 0 * heads, (np.repeat(np.arange(len(sizes)), sizes), heads)),
        (len(sizes), len(heads)),
    )
    uses = sp.vstack([abs(program.rows.matrix), cones @ abs(program.cones.slack.matrix)])
    uses = sp.csr_array(uses @ sp.diags_array(own))
    uses.eliminate_zeros()
    graph = sp.block_array([[None, uses.T], [uses, None]])
    part = connected_components(graph, directed=False)[1][compiled.columns(flow)]
    return bool(np.intersect1d(part[0], part[1:]).size)
