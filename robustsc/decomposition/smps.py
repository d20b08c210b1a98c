"""Two-stage instances in the SMPS format (Birge et al., 1987; Gassmann and Kristjánsson, 2008).

The core file is an MPS file with one scenario's model, the time file splits it into stages, and the
stochastic file says which of its numbers are random.
"""

import math
import operator
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array, number
from robustsc._files import PathLike
from robustsc._mps import OBJECTIVE, Line, Mps, sections_of

# The most scenarios that are listed. An instance with more has to be sampled.
_MOST_SCENARIOS = 100_000
# Files give probabilities to a few digits, so their sum may be this far from one.
_ROUNDING = 2e-3
# The distributions that each kind of section may have.
_DISTRIBUTIONS = {
    "INDEP": ("DISCRETE", "NORMAL", "UNIFORM"),
    "BLOCKS": ("DISCRETE",),
    "SCENARIOS": ("DISCRETE",),
}
# How a random value is combined with the core file's.
_MODIFIERS: dict[str, Callable[[float, float], float]] = {
    "REPLACE": lambda core, value: value,
    "ADD": operator.add,
    "MULTIPLY": operator.mul,
}

_Kind = Literal["rhs", "cost", "constant", "matrix", "lower", "upper"]
_BOUND_KINDS: dict[str, _Kind] = {"LO": "lower", "UP": "upper"}


def read_smps(
    core: PathLike, samples: int | None = None, seed: int = 0
) -> tuple[cp.Problem, cp.Problem, dict[cp.Parameter, Array], Array]:
    """The first stage, recourse, scenarios and probabilities of an SMPS instance, for `benders`.

    The first stage's columns are the vector `x` and the recourse's the vector `y`, each in the
    order of the core file. The random numbers are parameters, named `rhs`, `cost`, `constant`,
    `matrix`, `lower` and `upper` after their kind.

    Parameters
    ----------
    core
        The core file. The files `.tim` and `.sto`, or `.time` and `.stoch`, lie beside it. The
        latter may have the sections INDEP (discrete, normal or uniform), BLOCKS and SCENARIOS.
    samples, seed
        The number of equally likely scenarios to draw, and the seed of the draws. By default all
        scenarios are listed, up to 100,000.
    """
    if samples is not None and number("samples", samples, least=1) % 1:
        raise ValueError(f"samples must be a whole number, not {samples}")
    model = Mps(path := Path(core))
    stages = _Stages.of(_beside(path, "tim", "time"), model)
    stochastic = _beside(path, "sto", "stoch")
    sources = _StochasticReader(model, stages).sources(stochastic)
    if samples is None:
        outcomes, probabilities = _listed(sources, stochastic)
    else:
        random, count = np.random.default_rng(seed), int(samples)
        outcomes = [source.drawn(random, count) for source in sources]
        probabilities = np.full(count, 1 / count)
    elements = [element for source in sources for element in source.elements]
    first, recourse, scenarios = _problems(model, stages, elements, np.hstack(outcomes))
    if abs((total := probabilities.sum()) - 1) > 1e-9:
        # Published optima weigh the recourse by the file's probabilities as they stand, even where
        # rounding keeps their sum from one.
        recourse = cp.Problem(total * recourse.objective, recourse.constraints)
    return first, recourse, scenarios, probabilities / total


def _beside(core: Path, *suffixes: str) -> Path:
    paths = [core.with_suffix(f".{case}") for each in suffixes for case in (each, each.upper())]
    if (path := next(filter(Path.is_file, paths), None)) is None:
        raise FileNotFoundError(f"{paths[0].name} must lie beside {core}")
    return path


@dataclass(frozen=True)
class _Stages:
    """Masks of the core's second-stage columns and rows."""

    is_late_column: Array
    is_late_row: Array

    @classmethod
    def of(cls, path: Path, model: Mps) -> "_Stages":
        """Read a time file, which names each period's first column and row, or lists them all."""
        sections = {}
        for heading, lines in sections_of(path):
            if heading.keyword not in ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"):
                raise heading.fault(f"a time file has no section {heading.fields[0][:40]!r}")
            if heading.keyword in sections or (lines and heading.keyword in ("TIME", "NAME")):
                raise heading.fault("expected one section PERIODS")
            sections[heading.keyword] = lines
        periods = sections.get("PERIODS", [])
        if len(periods) > 2:
            raise periods[2].fault("this is a third period, and only two stages are read")
        if len(periods) < 2:
            raise ValueError(f"{path.name}: the section PERIODS must name two periods")
        columns, rows = np.arange(len(model.columns)), np.arange(len(model.rhs))
        if "ROWS" in sections or "COLUMNS" in sections:
            names = {line.fields[-1]: stage for stage, line in enumerate(periods)}
            stages = cls(
                _listed_stages(sections.get("COLUMNS", []), model.columns, names, periods[1]),
                _listed_stages(sections.get("ROWS", []), model.rows, names, periods[1]),
            )
        else:
            for line in periods:
                line.require((3,), "a period's first column, its first row and its name")
                column, row = (
                    line.index(0, model.columns, "column"),
                    line.index(1, model.rows, "row"),
                )
            stages = cls(columns >= column, rows >= row)
        if stages.is_late_column.all() or not stages.is_late_column.any():
            raise periods[1].fault("each period must have a column")
        ahead = model.matrix[~stages.is_late_row] @ sp.diags_array(1.0 * stages.is_late_column)
        for column in ahead.nonzero()[1]:
            name = list(model.columns)[column]
            raise periods[1].fault(f"the column {name!r} comes later than a row that holds it")
        return stages


def _listed_stages(
    lines: list[Line], names: dict[str, int], periods: dict[str, int], blamed: Line
) -> Array:
    """Whether each row or column is in the second period, from lines that give each one's."""
    stage = {}
    for line in lines:
        line.require((2,), "a name and its period")
        stage[line.index(0, names, "row or column")] = line.index(1, periods, "period")
    for name, index in names.items():
        if index not in stage and index != OBJECTIVE:
            raise blamed.fault(f"no period is given for {name!r}")
    return np.array([stage[k] == 1 for k in names.values() if k != OBJECTIVE], dtype=bool)


class _Element(NamedTuple):
    """A number of the core that is random. An index that its kind lacks is -1."""

    kind: _Kind
    row: int = -1
    column: int = -1

    def in_core(self, model: Mps) -> float:
        if self.kind == "constant":
            return -model.offset
        if self.kind == "matrix":
            return float(model.matrix[self.row, self.column])
        return float(getattr(model, self.kind)[max(self.row, self.column)])


@dataclass
class _RandomVector:
    """Elements that vary together, and independently of all others.

    Attributes
    ----------
    outcomes, lines
        The values that each outcome sets, and the line that ends in its probability. The one
        outcome of a continuous distribution holds its mean, and `spread` its standard deviation or
        half its width.
    """

    distribution: str
    outcomes: list[dict[_Element, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    spread: float = 0.0
    elements: dict[_Element, float] = field(default_factory=dict)

    def begin(self, line: Line, probability: float, inherited: dict[_Element, float]) -> None:
        """Start an outcome, which has the `inherited` values unless it sets others."""
        if not 0 <= probability <= 1:
            raise line.fault(f"a probability must lie between 0 and 1, not {probability:g}")
        self.outcomes.append(dict(inherited))
        self.probabilities.append(probability)
        self.lines.append(line)

    def table(self) -> Array:
        """A row for each outcome. An element that an outcome does not set has its core value."""
        rows = [list((self.elements | outcome).values()) for outcome in self.outcomes]
        return np.array(rows).reshape(len(rows), len(self.elements))

    def weights(self) -> Array:
        """The probabilities, which sum to one but for the rounding in the file."""
        weights, last = np.array(self.probabilities), self.lines[-1]
        rest = 1 - weights.sum()
        if _ROUNDING < rest <= weights.max() + 1e-9 and weights[-1] == 0:
            # Samplers that invert the distribution never read the last probability, so published
            # files such as lands3 have it wrong.
            weights[-1] = rest
            warnings.warn(
                f"{last.place}: this last probability is 0, and is read as the {rest:.3g} that the "
                "others leave",
                stacklevel=4,
            )
        elif abs(rest) > _ROUNDING:
            raise last.fault(f"the probabilities that end here sum to {1 - rest:.6g}, not 1")
        return weights

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        table = self.table()
        if self.distribution == "NORMAL":
            return table + self.spread * random.standard_normal((count, 1))
        if self.distribution == "UNIFORM":
            return table + self.spread * random.uniform(-1, 1, (count, 1))
        weights = self.weights()
        return table[random.choice(len(table), count, p=weights / weights.sum())]


class _StochasticReader:
    """Reads a stochastic file into independent sources of randomness."""

    def __init__(self, model: Mps, stages: _Stages) -> None:
        self._model, self._stages, self._modifier = model, stages, "REPLACE"
        self._sources: dict[object, _RandomVector] = {}
        self._owners: dict[_Element, _RandomVector] = {}

    def sources(self, path: Path) -> list[_RandomVector]:
        for heading, lines in sections_of(path):
            if heading.keyword in ("STOCH", "NAME") and not lines:
                continue
            if (known := _DISTRIBUTIONS.get(heading.keyword)) is None:
                raise heading.fault("expected the section INDEP, BLOCKS or SCENARIOS")
            words = [each.upper() for each in heading.fields[1:]]
            self._modifier = words.pop() if words and words[-1] in _MODIFIERS else "REPLACE"
            if (distribution := " ".join(words) or "DISCRETE") not in known:
                raise heading.fault(
                    f"{heading.keyword} may be {' or '.join(known)}, not {distribution[:40]!r}"
                )
            if heading.keyword == "INDEP":
                for line in lines:
                    self._read_independent(line, distribution)
            else:
                self._read_outcomes(lines, "BL" if heading.keyword == "BLOCKS" else "SC")
        if not self._owners:
            raise ValueError(f"{path.name}: nothing is random")
        return list(self._sources.values())

    def _read_independent(self, line: Line, distribution: str) -> None:
        start = self._is_bound(line)
        line.require((start + 4, start + 5), "a column, a row, a value, a period and a probability")
        element, first, second = (
            self._element(line, 1 + start),
            line.value(2 + start),
            line.value(-1),
        )
        source = self._sources.setdefault(element, _RandomVector(distribution))
        if source.lines and (distribution, source.distribution) != ("DISCRETE", "DISCRETE"):
            raise line.fault(f"this number already has a distribution, at {source.lines[0].place}")
        source.begin(line, second if distribution == "DISCRETE" else 1, {})
        if distribution == "NORMAL" and second >= 0:
            source.spread = math.sqrt(second)
        elif distribution == "UNIFORM" and second >= first:
            first, source.spread = (first + second) / 2, (second - first) / 2
        elif distribution != "DISCRETE":
            raise line.fault("the variance or the width is negative")
        self._set(source, line, element, first)
        source.spread *= source.elements[element] if self._modifier == "MULTIPLY" else 1

    def _read_outcomes(self, lines: list[Line], opener: str) -> None:
        """Read blocks or scenarios, each of whose outcomes starts with a line of `opener`.

        An outcome lists only what differs from its block's first, or from its parent scenario.
        """
        source, scenarios = None, {"ROOT": dict[_Element, float]()}
        for line in lines:
            is_pairs = (
                len(line.fields) % 2 and line.fields[1:2] and line.fields[1] in self._model.rows
            )
            if line.keyword == opener == "BL" and not is_pairs:
                line.require((4,), "BL, a block, a period and a probability")
                source = self._sources.setdefault(line.fields[1], _RandomVector("DISCRETE"))
                source.begin(line, line.value(3), source.outcomes[0] if source.outcomes else {})
            elif line.keyword == opener == "SC" and not is_pairs:
                line.require((5,), "SC, a scenario, its parent, a probability and a period")
                name, parent = line.fields[1], line.fields[2].strip("'")
                if parent not in scenarios or name in scenarios:
                    raise line.fault("a scenario needs a new name, and ROOT or an earlier parent")
                source = self._sources.setdefault(None, _RandomVector("DISCRETE"))
                source.begin(line, line.value(3), scenarios[parent])
                scenarios[name] = source.outcomes[-1]
            elif source is None:
                raise line.fault(f"expected a line that starts with {opener}")
            else:
                for element, value in self._pairs(line):
                    self._set(source, line, element, value)

    def _pairs(self, line: Line) -> Iterator[tuple[_Element, float]]:
        start = self._is_bound(line)
        line.require(
            (4,) if start else (3, 5), "a column and one or two pairs of a row and a value"
        )
        for position in range(1 + start, len(line.fields), 2):
            yield self._element(line, position), line.value(position + 1)

    def _is_bound(self, line: Line) -> bool:
        return line.keyword in _BOUND_KINDS and line.fields[0] not in self._model.columns

    def _element(self, line: Line, position: int) -> _Element:
        """The element whose row, or for a bound whose column, is in the field at `position`."""
        model, stages = self._model, self._stages
        if self._is_bound(line):
            if not stages.is_late_column[column := line.index(position, model.columns, "column")]:
                raise line.fault("a bound of the first stage cannot be random")
            return _Element(_BOUND_KINDS[line.keyword], column=column)
        row = line.index(position, model.rows, "row")
        if row != OBJECTIVE and not stages.is_late_row[row]:
            raise line.fault(
                f"the row {line.fields[position]!r} of the first stage cannot be random"
            )
        names_of_rhs = "RHS", model.set_names.get("RHS", "").upper()
        if line.fields[0] not in model.columns and line.keyword in names_of_rhs:
            if row != OBJECTIVE and model.below[row] == -model.above[row] == -math.inf:
                raise line.fault("this right-hand side is infinite in the core file")
            return _Element("constant" if row == OBJECTIVE else "rhs", row)
        column = line.index(0, model.columns, "column or right-hand side")
        return _Element("cost" if row == OBJECTIVE else "matrix", row, column)

    def _set(self, source: _RandomVector, line: Line, element: _Element, value: float) -> None:
        if (owner := self._owners.setdefault(element, source)) is not source:
            raise line.fault(f"this number already has a distribution, at {owner.lines[0].place}")
        if element not in source.elements:
            source.elements[element] = element.in_core(self._model)
        source.outcomes[-1][element] = _MODIFIERS[self._modifier](source.elements[element], value)


def _listed(sources: list[_RandomVector], path: Path) -> tuple[list[Array], Array]:
    """Each source's values in every combination of outcomes, and each combination's probability."""
    for source in sources:
        if source.distribution != "DISCRETE":
            raise source.lines[0].fault("this distribution is continuous; give samples=")
    counts = [len(source.outcomes) for source in sources]
    if math.prod(counts) > max(_MOST_SCENARIOS, *counts):
        raise ValueError(
            f"{path.name} has about 1e{round(sum(map(math.log10, counts)))} scenarios, and at most "
            f"{_MOST_SCENARIOS:,} are listed; give samples="
        )
    rest, tables, probabilities = np.arange(math.prod(counts)), [], np.ones(1)
    for source, count in zip(sources, counts, strict=True):
        rest, outcome = np.divmod(rest, count)
        tables.append(source.table()[outcome])
        probabilities = probabilities * source.weights()[outcome]
    return tables, probabilities


def _problems(
    model: Mps, stages: _Stages, elements: list[_Element], table: Array
) -> tuple[cp.Problem, cp.Problem, dict[cp.Parameter, Array]]:
    """Both stages, and the scenarios, given a row of `table` with the `elements` of each."""
    kinds, rows, columns = map(np.array, zip(*elements, strict=True))
    parameters = {
        kind: cp.Parameter((kinds == kind).sum(), kind) for kind in dict.fromkeys(kinds.tolist())
    }
    for element in np.flatnonzero(np.isinf(table).any(axis=0) | np.isnan(table).any(axis=0)):
        name = list(model.columns)[columns[element]]
        raise ValueError(f"the random bound of the column {name!r} is infinite in some scenario")

    def without_random(values: Array, kind: _Kind, empty: float = 0.0) -> Array:
        values = values.copy()
        values[np.maximum(rows, columns)[kinds == kind]] = empty
        return values

    model.lower = without_random(model.lower, "lower", -math.inf)
    model.upper = without_random(model.upper, "upper", math.inf)
    early, late = np.flatnonzero(~stages.is_late_column), np.flatnonzero(stages.is_late_column)
    x, y = model.variable(early, "x"), model.variable(late, "y")

    def times_columns(matrix: Array | sp.csr_array) -> cp.Expression:
        return matrix[..., early] @ x + matrix[..., late] @ y

    def columns_of(kind: _Kind) -> cp.Expression:
        return times_columns(incidence(columns[kinds == kind], len(model.columns)))

    def to_rows(kind: _Kind) -> sp.csr_array:
        return incidence(rows[kinds == kind], len(model.rhs)).T.tocsr()[late_rows]

    early_rows, late_rows = np.flatnonzero(~stages.is_late_row), np.flatnonzero(stages.is_late_row)
    cost, matrix = without_random(model.cost, "cost"), model.matrix.tolil()
    matrix[rows[kinds == "matrix"], columns[kinds == "matrix"]] = 0
    matrix, objective, constraints = matrix.tocsr(), cost[late] @ y, []
    if late_rows.size:
        excess = times_columns(matrix[late_rows]) - without_random(model.rhs, "rhs")[late_rows]
        if "rhs" in parameters:
            excess -= to_rows("rhs") @ parameters["rhs"]
        if "matrix" in parameters:
            excess += to_rows("matrix") @ cp.multiply(parameters["matrix"], columns_of("matrix"))
        constraints += model.constraints(excess, late_rows)
    if "cost" in parameters:
        objective += parameters["cost"] @ columns_of("cost")
    if "constant" in parameters:
        objective -= parameters["constant"][0]
    constraints += [columns_of("lower") >= parameters["lower"]] if "lower" in parameters else []
    constraints += [columns_of("upper") <= parameters["upper"]] if "upper" in parameters else []

    first_cost = cost[early] @ x + (0 if "constant" in parameters else model.offset)
    first_rows = []
    if early_rows.size:
        excess = matrix[early_rows][:, early] @ x - model.rhs[early_rows]
        first_rows = model.constraints(excess, early_rows)
    return (
        cp.Problem(model.sense(first_cost), first_rows),
        cp.Problem(model.sense(objective), constraints),
        {parameter: table[:, kinds == kind] for kind, parameter in parameters.items()},
    )
