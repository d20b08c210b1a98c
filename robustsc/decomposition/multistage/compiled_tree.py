"""A user's model over a tree of scenarios, as matrices that are compiled once."""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.deterministic_equivalent import Copies, hashed
from robustsc.decomposition.scenario_models import ScenarioModel, scenario_models
from robustsc.decomposition.scenarios import ScenarioData
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.expressions import counterparts_in, written_variables

# A scenario whose weight is below this share of the largest may be left with poor decisions, since
# its costs are lost in the solver's tolerances.
_LEAST_WEIGHT = 1e-3


class CompiledTree:
    """One scenario's compiled model, with labels that say which scenarios share each column.

    Parameters
    ----------
    nodes
        By variable id, the node that decides each entry (column) in each scenario (row). Any other
        variable is auxiliary, and is shared by the scenarios that agree on all that it depends on.
    unused
        Variables that get a value although the problem may not hold them.

    Attributes
    ----------
    sign
        1 if the problem minimises, and -1 if it maximises.
    parts
        The copies of the compiled model. There are several only if no one model serves all the
        scenarios.
    weights
        The scenarios' weights if the risk measure is a plain expectation, and else None.
    weighs_all
        Whether every scenario counts enough in the objective for its decisions to be the best.
    is_affine, is_optimistic
        Whether the objective is affine, and whether the compiled one may be better than the truth.
    """

    def __init__(
        self,
        problem: cp.Problem,
        scenarios: ScenarioData,
        nodes: Mapping[int, Array],
        settings: Settings,
        unused: Sequence[cp.Variable] = (),
    ) -> None:
        self.scenarios, self.nodes, self.paths = scenarios, nodes, scenarios.paths
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self.variables = written_variables(problem, *unused)
        for each in self.variables:
            if each.sparse_idx is not None or each.attributes["diag"] or each.is_complex():
                raise ValueError(
                    f"{each.name()} must be dense and real; write its zeros as constraints"
                )
        risk, ambiguity = scenarios.risk, scenarios.ambiguity
        is_expectation = risk.is_linear and risk.decomposes and ambiguity.is_point
        self.weights = weights = scenarios.probabilities if is_expectation else None
        self.weighs_all = weights is not None and weights.min() > _LEAST_WEIGHT * weights.max()
        self.is_affine = problem.objective.expr.is_affine()
        self.is_optimistic = any(each.is_optimistic for each in counterparts_in(problem.objective))

        # The zero terms give a column to every variable, even to one whose terms cancel.
        objective = problem.objective.expr + sum(0 * cp.sum(each) for each in self.variables)
        stated = cp.Problem(type(problem.objective)(objective), problem.constraints)
        how = scenarios.values, len(scenarios), "the model of each scenario", settings
        self._models = scenario_models(stated, *how)
        # Other measures than the expectation put each scenario's cost into a linear row.
        if not self.weighs_all and any(map(has_squares, self._models)):
            self._models = scenario_models(with_linear_objective(stated), *how)
        self.parts = list(map(self._copies, self._models))

    @property
    def entries(self) -> int:
        """The most entries that the matrix of the extensive form can have."""
        return sum(len(part.scenarios) * len(part.model.entries.rows) for part in self.parts)

    @property
    def is_discrete(self) -> bool:
        return any(part.model.program.is_discrete for part in self.parts)

    @property
    def has_two_stages(self) -> bool:
        """Whether each decision sees either nothing or the whole scenario."""
        last_nodes = [each.max(axis=0) for each in self.nodes.values()]
        return all(np.isin(each, (0, self.paths.max())).all() for each in last_nodes)

    def is_decided_now(self, part: int = 0) -> Array:
        """A mask of a part's columns: those of the user's decisions that see no data."""
        compiled = self._models[part].parametric.compiled
        is_now = np.zeros(compiled.program.size, dtype=bool)
        for variable in compiled.problem.variables():
            if (nodes := self.nodes.get(variable.id)) is not None:
                is_now[compiled.columns(variable).ravel()[~nodes.any(axis=0)]] = True
        return is_now

    def decisions(self, points: Sequence[Array]) -> dict[cp.Variable, Array]:
        """Each variable's value in each scenario, given each part's columns in its scenarios."""
        decisions = {v: np.zeros((len(self.scenarios), *v.shape)) for v in self.variables}
        for (parametric, scenarios, _), point in zip(self._models, points, strict=True):
            for variable, values in decisions.items():
                values[scenarios] = point[:, parametric.compiled.columns(variable)]
        return decisions

    def _copies(self, model: ScenarioModel) -> Copies:
        compiled, scenarios = model.parametric.compiled, model.scenarios
        size = compiled.program.size
        # Models that were compiled apart share no auxiliary column, so each has its own names.
        labels = hashed(self.paths[scenarios, None], scenarios[0], np.arange(size))
        is_auxiliary = np.ones(size, dtype=bool)
        for variable in compiled.problem.variables():
            if (nodes := self.nodes.get(variable.id)) is None:
                continue
            # Mirrored entries of a symmetric variable have one column, and the one that is decided
            # sooner, which is assigned last, gives the label.
            order = np.argsort(-nodes.max(axis=0), kind="stable")
            columns = compiled.columns(variable).ravel()[order]
            labels[:, columns] = hashed(nodes[scenarios][:, order], 0, variable.id, order)
            is_auxiliary[columns] = False
        copies = Copies(model.parametric.model, scenarios, model.data, labels)
        is_shared = len(self._models) == 1 and is_auxiliary.any()
        return copies.with_auxiliaries_shared(is_auxiliary) if is_shared else copies


def has_squares(model: ScenarioModel) -> bool:
    return bool(model.parametric.model.curvature.rows.size)


def with_linear_objective(problem: cp.Problem) -> cp.Problem:
    """The epigraph form of `problem`."""
    limit, objective = cp.Variable(), problem.objective
    row = limit >= objective.expr if isinstance(objective, cp.Minimize) else limit <= objective.expr
    return cp.Problem(type(objective)(limit), [*problem.constraints, row])
