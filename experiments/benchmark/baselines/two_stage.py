"""The textbook extensive form of any two-stage linear model, given straight to HiGHS."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

import robustsc as rs


class TwoStageModel(NamedTuple):
    """The arguments of `benders`, for a model that minimises."""

    first: cp.Problem
    recourse: cp.Problem
    scenarios: dict[cp.Parameter, Any]
    probabilities: Any = None
    risk: rs.risk.CVaR | None = None


@dataclass(frozen=True)
class ByRobustsc:
    time_limit: float | None = None

    def __call__(self, model: TwoStageModel) -> rs.Certificate:
        return rs.decomposition.benders(*model, time_limit=self.time_limit).certificate


@dataclass(frozen=True)
class ByHighs:
    """Only the solver is timed, which flatters this baseline: `prepare` stacks its matrices."""

    time_limit: float = np.inf

    def prepare(self, model: TwoStageModel) -> highspy.HighsLp:
        first, recourse, scenarios, probabilities, risk = model
        x = cp.hstack([cp.vec(each, order="F") for each in first.variables()])
        # Costs of 1, 2, 3, … on the first stage show which of cvxpy's columns are its own.
        probe, count = cp.Parameter(x.size), len(next(iter(scenarios.values())))
        both = first + recourse + cp.Problem(cp.Minimize(probe @ x))

        def compiled(scenario: int, probed: float = 0) -> dict[str, Any]:
            probe.value = probed * np.arange(1, x.size + 1)
            for parameter, values in scenarios.items():
                parameter.value = values[scenario]
            data, _, inverse = both.get_problem_data(cp.SCIPY)
            return data | {"offset": inverse[-1]["offset"]}

        is_first = compiled(0, 1)["c"] != (data := compiled(0))["c"]
        own, size = int((~is_first).sum()), x.size + count * int((~is_first).sum())
        column = np.where(is_first, is_first.cumsum(), x.size + (~is_first).cumsum()) - 1
        blocks, floors, limits, costs, offsets = [], [], [], [], np.zeros(count)
        for k in range(count):
            at, data = column + k * own * ~is_first, compiled(k)
            spread = sp.csr_array((np.ones(len(at)), (np.arange(len(at)), at)), (len(at), size))
            costs.append(sp.csr_array(data["c"][None]) @ spread)
            offsets[k] = data["offset"]
            for matrix, limit, is_equal in (
                (data["A"], data["b"], True),
                (data["G"], data["h"], False),
            ):
                if matrix is not None:
                    is_new = (abs(matrix) @ ~is_first > 0) | (k == 0)
                    blocks.append(sp.csr_array(matrix)[is_new] @ spread)
                    limits.append(limit[is_new])
                    floors.append(limit[is_new] if is_equal else np.full(is_new.sum(), -np.inf))

        def stacked(values: Any, default: float) -> Any:
            values = np.full(len(column), default) if values is None else values
            return np.append(values[is_first], np.tile(values[~is_first], count))

        is_binary, is_integer = (
            stacked(np.isin(np.arange(len(column)), data[key]), 0)
            for key in ("bool_vars_idx", "int_vars_idx")
        )
        lower = np.where(is_binary, 0, stacked(data["lower_bounds"], -np.inf))
        upper = np.where(is_binary, 1, stacked(data["upper_bounds"], np.inf))
        weights = np.full(count, 1 / count) if probabilities is None else probabilities
        matrix, cost = sp.vstack(blocks), weights @ sp.vstack(costs)
        if risk is not None:
            # Rockafellar and Uryasev: a threshold, and each scenario's excess over it.
            excess = -sp.hstack([np.ones((count, 1)), sp.eye_array(count)])
            matrix = sp.block_array([[matrix, None], [sp.vstack(costs), excess]])
            cost = np.concatenate([0 * cost, [1], weights / (1 - risk.confidence)])
            lower, upper = (
                np.r_[lower, -np.inf, np.zeros(count)],
                np.r_[upper, np.full(count + 1, np.inf)],
            )
            floors, limits = [*floors, np.full(count, -np.inf)], [*limits, -offsets]
        program, matrix = highspy.HighsLp(), sp.csc_array(matrix)
        program.offset_ = weights @ offsets if risk is None else 0.0
        program.num_row_, program.num_col_ = matrix.shape
        program.col_cost_, program.col_lower_, program.col_upper_ = cost, lower, upper
        program.row_lower_, program.row_upper_ = np.concatenate(floors), np.concatenate(limits)
        program.a_matrix_.start_, program.a_matrix_.index_ = matrix.indptr, matrix.indices
        program.a_matrix_.value_ = matrix.data
        if (marks := np.pad(is_binary | is_integer, (0, len(cost) - size))).any():
            program.integrality_ = [highspy.HighsVarType(int(each)) for each in marks]
        return program

    def __call__(self, program: highspy.HighsLp) -> rs.Certificate:
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("time_limit", float(self.time_limit))
        highs.passModel(program)
        highs.run()
        info, how = highs.getInfo(), (highs.getRunTime(), "extensive form", "HIGHS")
        is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        value, is_integer = info.objective_function_value, info.mip_node_count >= 0
        bound = info.mip_dual_bound if is_integer else value if is_solved else None
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return rs.Certificate("no_solution", None, bound, None, *how)
        gap = None if bound is None else abs(1 - bound / value)
        return rs.Certificate("optimal" if is_solved else "feasible", value, bound, gap, *how)
