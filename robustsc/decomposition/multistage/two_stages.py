"""A scenario tree of two stages, solved by Benders decomposition."""

from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.benders.entry_points import run_benders
from robustsc.decomposition.benders.integer_l_shaped import is_binary_where
from robustsc.decomposition.deterministic_equivalent import Copies, DeterministicEquivalent
from robustsc.decomposition.equilibration import Equilibration
from robustsc.decomposition.multistage.compiled_tree import CompiledTree
from robustsc.decomposition.scenarios import ScenarioSolution
from robustsc.decomposition.two_stage import Block, FirstStageProgram, Recourse, blocks_in
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows, scaled
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.parametric import ParametricProgram, varying
from robustsc.solvers.dispatch import choose_solvers

# The level method starts from the best plan for a sample of this many scenarios.
_SAMPLE = 20
# It is used if all scenarios together have at least this many columns. On a smaller model, plain
# cutting planes are as fast, and often end exactly at the optimum.
_FEWEST_COLUMNS = 50_000


def obstacle_to_two_stages(tree: CompiledTree) -> str | None:
    """The feature of the tree that rules out Benders decomposition, or None."""
    risk, model = tree.scenarios.risk, tree.parts[0].model
    if not tree.has_two_stages:
        return "a tree of more than two stages"
    if not (risk.is_monotone and risk.decomposes):
        return (
            f"{risk}, which is not known to be monotone, to scale with money and to add a sure gain"
        )
    if len(tree.parts) > 1:
        return "data that set an atom, or whose sign decides the model's curvature"
    if model.program.cones or model.curvature.rows.size:
        return "cones or squares"
    if (is_first := _is_first(tree)).all() or not is_first.any():
        return "a stage without variables"
    if model.program.integer[~is_first].any():
        first, joint = _split(model, is_first)
        in_first, data = _positions(is_first), tree.parts[0].data[0]
        if not is_binary_where(
            first, Recourse.split(joint, in_first, first.size, data, {}).is_linked
        ):
            return "integer recourse that depends on first-stage variables other than binaries"
    return None


def solve_by_benders(
    tree: CompiledTree, jobs: int, scheduler: Any, settings: Settings
) -> ScenarioSolution:
    """Split the tree into its stages, equilibrate them, and solve by Benders decomposition."""
    (part,), scenarios, is_first = tree.parts, tree.scenarios, _is_first(tree)
    program, joint = _split(part.model, is_first)
    # The workers return the columns of given variables, so one stands for the whole recourse.
    recourse = cp.Variable(int((~is_first).sum()))
    columns, first = {recourse.id: np.arange(recourse.size)}, FirstStageProgram(program, tree.sign)
    in_first, blocks = _positions(is_first), list[Block]()
    typical = Recourse.split(joint, in_first, program.size, part.data[0], columns)
    units = Equilibration.over_scenarios(first, typical, part.data)
    for block in blocks_in(joint, in_first, program.size, columns, part.scenarios, part.data):
        if blocks and not settings.with_overtime().seconds_left:
            stopped = Certificate("no_solution", None, None, None, 0.0, "benders", "SCIP+HIGHS")
            return ScenarioSolution(stopped)
        blocks.append(replace(block, recourse=units.recourse(block.recourse)))
    first, unit = units.first_stage(first), units.objective_unit
    guess = partial(_best_for_a_sample, tree, is_first, first.units)
    is_large = len(scenarios) >= 5 * _SAMPLE and part.labels.size >= _FEWEST_COLUMNS
    solution = run_benders(
        first,
        blocks,
        [recourse],
        scenarios.risk.in_units(unit),
        scenarios.probabilities,
        scenarios.ambiguity,
        settings.scaled(unit),
        jobs,
        scheduler,
        guess if is_large and not program.integer.any() else None,
    ).times(unit)
    if first.plan is None or solution.points is None:
        return ScenarioSolution(solution.certificate, history=solution.history)
    points = np.zeros(part.labels.shape)
    points[:, is_first], points[:, ~is_first] = (
        first.plan,
        solution.points.toarray() * units.columns,
    )
    return ScenarioSolution(
        solution.certificate, tree.decisions([points]), solution.values, solution.history, unit
    )


def _best_for_a_sample(
    tree: CompiledTree, is_first: Array, units: Array, settings: Settings
) -> Array | None:
    """The first stage, in its `units`, that has the least mean cost in a few drawn scenarios."""
    (part,), random = tree.parts, np.random.default_rng(0)
    drawn = random.choice(len(part.scenarios), _SAMPLE, p=tree.scenarios.probabilities)
    sample = Copies(part.model, np.arange(_SAMPLE), part.data[drawn], part.labels[drawn])
    form = DeterministicEquivalent([sample], _SAMPLE)
    program = form.weighted(np.ones(_SAMPLE)).relaxed()
    x = choose_solvers(program).run(program, settings.quiet().within(settings.seconds_left / 4)).x
    return None if x is None else x[form.columns[0][0, is_first]] / units


def _is_first(tree: CompiledTree) -> Array:
    """A mask of the first stage's columns: its decisions, and the auxiliary ones that they fix."""
    (part,) = tree.parts
    if not tree.paths.any():
        # All scenarios are alike, so they share every column.
        return tree.is_decided_now()
    # The master takes no curves, so their columns stay in the recourse.
    return (part.labels == part.labels[0]).all(axis=0) & ~part.model.program.is_nonlinear


def _positions(is_kept: Array) -> Array:
    """The position of each kept item among those that are kept, and -1 for the others."""
    return np.where(is_kept, is_kept.cumsum() - 1, -1)


def _split(model: ParametricProgram, is_first: Array) -> tuple[Program, ParametricProgram]:
    """The first stage, with the rows and costs of its own columns and no data; and the rest."""
    program, entries = model.program, model.entries
    is_late = varying(model.limit)
    is_late[entries.rows[~is_first[entries.columns] | varying(entries.values)]] = True
    early, late, rows = (
        entries[~is_late[entries.rows]],
        entries[is_late[entries.rows]],
        program.rows,
    )
    places = _positions(~is_late)[early.rows], _positions(is_first)[early.columns]
    matrix = sp.csr_array((_constants(early.values), places), ((~is_late).sum(), is_first.sum()))
    is_certain = is_first & ~varying(model.cost)
    first = Program.linear(
        (_constants(model.cost) * is_certain)[is_first],
        Rows(matrix, _constants(model.limit)[~is_late], rows.equal[~is_late]),
        program.lower[is_first],
        program.upper[is_first],
        program.integer[is_first],
    )
    cost = scaled(model.cost, 1.0 * ~is_certain, 1.0)
    cost.eliminate_zeros()
    return first, replace(
        model,
        program=replace(program, rows=rows[is_late]),
        entries=replace(late, rows=_positions(is_late)[late.rows]),
        limit=model.limit[is_late],
        cost=cost,
    )


def _constants(values: sp.csr_array) -> Array:
    """The constant term in each row of a map of [parameters, 1]."""
    return values[:, [-1]].toarray().ravel()
