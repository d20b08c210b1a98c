"""All of a problem's uncertain parameters, as one vector of data and the regions where it lies."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import spans
from robustsc._checks import Array, finite
from robustsc._matching import ENTRIES, Labels, is_vector, labels_of
from robustsc.ambiguity import Moments, WassersteinBall
from robustsc.robust.lifting import Lifting, Spread, by_entry, lifting_of
from robustsc.robust.regions import Region
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine
from robustsc.solvers.cvxpy_bridge.leaves import bounds_of, refuse_structure

Key: TypeAlias = cp.Parameter | tuple[cp.Parameter, ...]


class Uncertainty:
    """All the uncertain numbers of a problem, as one vector of data.

    The vector has `size` items: each set's entries, followed by its lifted variables, which measure
    the entries' spread for an ambiguity set. In a `Biaffine`, item k is datum k + 1, and a further
    `size` data after those stand for the centre of the current event. An event is a sample of a
    Wasserstein ball; without a ball there is one event.

    Attributes
    ----------
    data
        The datum of each entry of each parameter, by the parameter's id.
    support
        The region in which the entries lie, with the lifted variables at zero.
    region
        The region in which entries and lifted variables lie together, with a copy for each event.
    nominal, weights
        The data of each event's nominal outcome, and the event's probability.
    distance
        The position of a Wasserstein ball's lifted variable, in an array that is empty without one.
    """

    def __init__(self, sets: Mapping[Key, Any]) -> None:
        if not isinstance(sets, Mapping):
            raise TypeError("give a mapping from cvxpy parameters to their sets")
        self._first_key = next(iter(sets), None)
        self.parameters: list[cp.Parameter] = []
        self.data: dict[int, Array] = {}
        self._spreads: list[tuple[Spread, Array, Array]] = []
        self._means: list[tuple[Array, Array]] = []
        self._labels: dict[Any, Labels] = {}
        self.size, nothing = 0, Region.points(np.zeros((1, 0)))
        supports, nominal = [nothing], [nothing]
        liftings = [self._add(key, given) for key, given in sets.items()]
        self.is_ambiguous = any(isinstance(s, WassersteinBall | Moments) for s in sets.values())
        if sum(isinstance(each, WassersteinBall) for each in sets.values()) > 1:
            raise ValueError(
                "give parameters that are sampled together one ball, as {(a, b): ball}"
            )
        for each in liftings:
            lifted = np.zeros((1, each.region.center.shape[1] - each.nominal.shape[1]))
            supports += [each.support, Region.points(lifted)]
            nominal += [Region.points(each.nominal), Region.points(lifted)]
        self.support, self.nominal = Region.product(supports), Region.product(nominal).center
        self.region = Region.product([nothing, *(each.region for each in liftings)])
        self.weights = max((each.weights for each in liftings), key=len, default=np.ones(1))
        self.distance = np.array(
            [at[0] for spread, _, at in self._spreads if spread.is_distance], dtype=int
        )
        self.is_lifted = np.ones(self.size, dtype=bool)
        for data in self.data.values():
            self.is_lifted[data - 1] = False

    @property
    def reference(self) -> Array:
        """The nominal outcome: the centre of a set, or the mean of a distribution."""
        return self.weights @ self.nominal

    def moments(self) -> tuple[Biaffine, Array]:
        """The ambiguity sets' limits on means and spread, as scaled rows g of the data.

        Returns the rows, each of which has E[g] ≤ 0, and whether each has E[g] = 0.
        """
        parts = [(at, mean, True) for at, mean in self._means]
        parts += [(at, spread.most, spread.is_equal) for spread, _, at in self._spreads]
        at, most = (
            np.concatenate([np.zeros(0, int), *(part[k] for part in parts)]) for k in (0, 1)
        )
        is_equal = np.repeat([part[2] for part in parts], [len(part[0]) for part in parts])
        rows = Biaffine.single(datum=at + 1) + Biaffine.single(value=-most)
        return rows.times(1 / self.scales[at]), is_equal.astype(bool)

    @property
    def scales(self) -> Array:
        """Each datum's largest change per unit of a coordinate z, or one if it is constant."""
        entries, largest = self.region.directions.tocoo(), np.zeros(self.size)
        np.maximum.at(largest, entries.row, np.abs(entries.data))
        return np.where(largest > 0, largest, 1)

    def revealed_by(self, seen: sp.csr_array) -> Array:
        """The positions of the lifted variables that observing the linear forms `seen` determines.

        A lifted variable is a distance or deviation of some entries. It is known if every linear
        form on which it depends is a combination of those in `seen`.
        """
        revealed = [np.zeros(0, dtype=int)]
        for spread, entries, at in self._spreads:
            forms = spread.forms @ sp.eye_array(self.size, format="csr")[entries]
            revealed.append(at[spread.reads @ (1.0 * ~spans(seen, forms)) == 0])
        return np.concatenate(revealed)

    def lifted(self, outcomes: Array, event: int) -> Array:
        """`outcomes`, one a row, with the lifted variables (distances and deviations) filled in.

        They are measured from sample `event` of a Wasserstein ball, or from a moment set's mean.
        """
        outcomes = outcomes.copy()
        for spread, entries, at in self._spreads:
            outcomes[:, at] = spread.function((outcomes - self.nominal[event])[:, entries])
        return outcomes

    def outcomes(self, given: Any, are_samples: bool) -> Array:
        """The user's values as data vectors, one outcome a row.

        `given` maps each parameter or tuple to its value, or to its samples if `are_samples`. If
        there is only one key, the value alone will do.
        """
        given = given if isinstance(given, Mapping) else {self._first_key: given}
        groups = [key if isinstance(key, tuple) else (key,) for key in given]
        named = [getattr(each, "id", -1) for group in groups for each in group]
        if sorted(named) != sorted(self.data):
            names = ", ".join(each.name() for each in self.parameters)
            raise ValueError(f"give a mapping with values for each of {names}, and no others")
        labels = [", ".join(each.name() for each in group) for group in groups]
        arrays, rows, earlier = [], Labels(), list[Labels]()
        for group, label, values in zip(groups, labels, given.values(), strict=True):
            name, known = f"the values of {label}", rows.of_axes("sample")
            known.join(self._labels.get(tuple(each.id for each in group), Labels()))
            values = (
                known.by_sample(name, values)
                if are_samples
                else known.matched(name, values, *ENTRIES)
            )
            arrays.append(finite(name, values))
            for other in earlier:
                other.refuse_reordering(known)
            rows, earlier = known, [*earlier, known]
        counts = {len(np.atleast_1d(each)) for each in arrays} if are_samples else {1}
        if len(counts) != 1 or not (count := counts.pop()):
            raise ValueError("every parameter needs the same number of samples, and at least one")
        outcomes = np.zeros((count, self.size))
        for key, label, values in zip(given, labels, arrays, strict=True):
            if isinstance(key, tuple):
                _require_vectors(key, values.ndim > are_samples)
                data = np.concatenate([self.data[each.id].ravel() for each in key])
            else:
                data = self.data[key.id]
            if not are_samples:
                flat = by_entry(f"what is given for {label}", values, data.shape)
            elif values.size == count * data.size:
                flat = by_entry(f"the samples of {label}", np.atleast_1d(values), data.shape, count)
            else:
                raise ValueError(
                    f"the samples of {label} have the shape {values.shape}, which does not fit: "
                    f"give one sample a row, each of the shape {data.shape}"
                )
            outcomes[:, data.ravel() - 1] = flat
        return outcomes

    def by_parameter(self, outcomes: Array) -> dict[cp.Parameter, Array]:
        """Each parameter's values in `outcomes`, whose last axis runs over the data."""
        return {each: outcomes[..., self.data[each.id] - 1] for each in self.parameters}

    def _add(self, key: Key, given: Any) -> Lifting:
        """Number the entries and lifted variables of one set, and return its lifted form."""
        parameters = key if isinstance(key, tuple) else (key,)
        for each in parameters:
            if not isinstance(each, cp.Parameter):
                raise TypeError(
                    f"a set belongs to a cvxpy parameter or a tuple of them, not {each}"
                )
            if each.id in self.data:
                raise ValueError(f"{each.name()} has two sets; join them with &")
            refuse_structure(each)
        shape = key.shape if isinstance(key, cp.Parameter) else (sum(p.size for p in key),)
        if isinstance(key, tuple):
            _require_vectors(key, _has_entries(given))
        for other in self._labels.values():
            other.refuse_reordering(labels_of(given))
        self._labels[tuple(each.id for each in parameters)] = labels_of(given).of_axes(*ENTRIES)
        value = None
        if all(each.value is not None for each in parameters):
            value = np.concatenate([np.ravel(each.value) for each in parameters])
        domain = np.hstack([np.reshape(bounds_of(each), (2, -1)) for each in parameters])
        lifting = lifting_of(given, shape, value, domain)
        entries = self._new_positions(math.prod(shape))
        for each, positions in zip(
            parameters, np.split(entries, np.cumsum([p.size for p in parameters])), strict=False
        ):
            self.data[each.id] = 1 + positions.reshape(each.shape)
        self.parameters += parameters
        self._spreads += [
            (each, entries, self._new_positions(len(each.most))) for each in lifting.spreads
        ]
        self._means += [] if lifting.mean is None else [(entries, lifting.mean)]
        return lifting

    def _new_positions(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)


def _has_entries(given: Any) -> bool:
    """Whether a set's data are given entry by entry, rather than as scalars that fit any shape."""
    if isinstance(given, Moments):
        data = given.mean, given.mad, given.variance, given.covariance, given.along
        return any(np.ndim(each) for each in data if each is not None) or _has_entries(
            given.support
        )
    return isinstance(given, WassersteinBall) or bool(getattr(given, "coefficient_shape", ()))


def _require_vectors(parameters: tuple[cp.Parameter, ...], has_entries: bool) -> None:
    """Refuse a matrix parameter in a tuple whose data differ by entry (`has_entries`).

    The data of a tuple are flat, which would leave the order of the matrix's entries ambiguous.
    """
    for each in parameters:
        if has_entries and not is_vector(each.shape):
            raise ValueError(
                f"{each.name()} is a matrix, and shares flat data with other parameters; use a "
                "flat parameter and cp.reshape"
            )
