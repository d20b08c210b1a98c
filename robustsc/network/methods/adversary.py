"""The design that is best against any few failures, or any demand in a set."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.stages import Recourse
from robustsc.decomposition.vertices import Failures, Vertices
from robustsc.decomposition.worst import run_generation
from robustsc.demand import Chords, Known
from robustsc.demand.batch import Demands
from robustsc.demand.distributions import TAIL
from robustsc.network.methods.decomposed import first_stage
from robustsc.network.formulation.problem import Answer, Formulation, Question
from robustsc.network.data.markets import Markets
from robustsc.network.formulation.operations import Conditions, curved_points
from robustsc.network.require import Custom, PRobust, ProfitFloor, Without
from robustsc.network.data.scenarios import Scenarios, described
from robustsc.network.data.structure import Structure
from robustsc.results import listed, readable
from robustsc.sets import UncertaintySet
from robustsc.solvers.program import Settings


class _Uncertain(Conditions):
    """One scenario, in which the sites that fail and the demand are parameters."""

    def __init__(self, structure: Structure, failures: bool, demand: bool) -> None:
        super().__init__(structure, np.array([0]))
        self.failed = cp.Parameter(len(structure.sites)) if failures else None
        self.quantity = cp.Parameter(len(structure.markets)) if demand else None

    def demand(self, values: Array) -> Any:
        if self.quantity is None:
            return super().demand(values)
        greatest = self.structure.markets.demand.mean[0]
        return cp.multiply(values[0] / np.where(greatest > 0, greatest, 1), self.quantity)[None, :]

    def site_share(self) -> Any:
        return (
            np.ones((1, len(self.structure.sites)))
            if self.failed is None
            else 1 - self.failed[None, :]
        )

    site_works = site_share

    def stock_shares(self) -> list[Any]:
        stocks, count = self.structure.stocks, len(self.structure.sites)
        triggers = np.where(
            (stocks.usable == "source_down")[:, None],
            stocks.source[:, None] == np.arange(count),
            (stocks.usable == "any_disruption")[:, None],
        )
        allowed = (stocks.usable == "always") + sp.csr_array(1.0 * triggers) @ (
            1 - self.site_share()[0]
        )
        return [allowed[None, :], self.site_share()[:, stocks.hub]]


@dataclass(frozen=True)
class Adversary:
    """Up to `failures` sources and hubs fail, and demand lies anywhere in `demand`."""

    failures: int
    demand: UncertaintySet | None

    def __post_init__(self) -> None:
        Failures(self.failures)

    def solve(self, question: Question, settings: Settings) -> tuple[Question, Answer, str | None]:
        """Returns the question for the cases that were generated, with the plan as given."""
        for each in question.require:
            if isinstance(each, Custom | PRobust | ProfitFloor) or (
                isinstance(each, Without) and each._forces_deliveries
            ):
                raise ValueError(
                    f"{each} refers to listed scenarios, so it does not go with a worst case"
                )
        question = replace(question, network=self._at_its_greatest(question.network))
        structure = question.structure
        if (curved := curved_points(structure)).any():
            error = _chord_error(structure, curved, settings.gap)
            question = replace(question, linearization=Chords(error))
        formulation = Formulation(question)
        first, conditions = (
            first_stage(formulation),
            _Uncertain(question.structure, self.failures > 0, self.demand is not None),
        )
        operations, rows = formulation.operations(conditions)
        regions: dict[Any, Any] = {
            conditions.failed: Failures(self.failures, structure.sites.role != "market"),
            conditions.quantity: self.demand,
        }
        regions.pop(None, None)
        recourse = Recourse.of(
            cp.Problem(cp.Maximize(operations.profit[0]), rows), list(regions), first
        )
        assert recourse is not None
        vertices = [Vertices.of(region, parameter.shape) for parameter, region in regions.items()]
        scaled = settings.scaled(structure.sign * structure.money_unit)
        # A design is valued from the cases that are listed, so the worst must be among them.
        found, cases = run_generation(
            first, recourse, vertices, scaled, self._steepest(question), lists_cases=True
        )
        listing = replace(question, network=self._listing(question.network, cases))
        # The listing has other demands, and so may count in other units.
        found = found.times(structure.money_unit / listing.structure.money_unit)
        if found.points is None:
            return listing, Answer(found.certificate), None
        planned = formulation.accounts(found.points[:, recourse.columns[operations.flow.id][0]])
        accounts = replace(planned, structure=replace(listing.structure, arcs=structure.arcs))
        return (
            replace(listing, given=accounts.choice),
            Answer(found.certificate, accounts, found.history),
            self._in_words(listing.network),
        )

    def _at_its_greatest(self, network: Structure) -> Structure:
        """The network at its greatest demand, with a calm scenario and one in which all fail."""
        sites, markets = network.sites, network.markets
        if markets.pattern:
            raise ValueError(
                "a worst case takes the place of scenarios, so demand may not differ by scenario"
            )
        if self.demand is not None:
            varies = markets.demand.quantile(TAIL) < markets.demand.quantile(1 - TAIL)
            if varies.any():
                raise ValueError(
                    "a set of demands takes the place of distributions, but "
                    f"{network.point_names[varies.argmax()]} has one; give each market a mean only"
                )
            Vertices.of(self.demand, (len(markets),))
            each = np.eye(len(markets))
            least, most = (
                self.demand.minimizer(each).diagonal(),
                self.demand.maximizer(each).diagonal(),
            )
            if least.min() < -1e-9:
                raise ValueError(
                    f"the set lets demand at {network.point_names[least.argmin()]!r} fall to "
                    f"{least.min():g}"
                )
            markets = _with_demand(markets, most[None, :])
        share = np.ones((2, len(sites)))
        share[1, sites.role != "market"] = self.failures == 0
        names = np.array(["calm", "all down"], dtype=object)
        scenarios = Scenarios(
            names, np.array([1.0, 0.0]), share, np.zeros((0, 2), dtype=int), np.zeros(2, dtype=int)
        )
        return replace(network, markets=markets, scenarios=scenarios)

    def _steepest(self, question: Question) -> Array | None:
        """Where nothing must be delivered, losing a unit of flow costs at most the best margin."""
        structure, markets = question.structure, question.structure.markets
        if markets.least.any() or any(each._forces_deliveries for each in question.require):
            return None
        limits = []
        if self.failures:
            margin = max((markets.worth[0] - structure.least_cost).max(), 0)
            limits.append(
                margin
                * (
                    np.minimum(structure.sites.capacity, structure.most_throughput)
                    + np.fmax(structure.most_stock, question.given.stock).sum()
                )
            )
        if self.demand is not None:
            limits.append(
                markets.worth[0]
                + markets.shortage_cost[0]
                + structure.stocks.holding_cost.max(initial=0)
            )
        return np.concatenate(limits) / structure.money_unit

    def _listing(self, network: Structure, cases: Array) -> Structure:
        count, markets = len(network.sites), network.markets
        share = 1 - cases[:, :count].round() if self.failures else np.ones((len(cases), count))
        names = described(share, network.sites.name)
        pattern = np.zeros(len(cases), dtype=int)
        if self.demand is not None:
            markets, pattern = (
                _with_demand(markets, cases[:, -len(markets) :].clip(min=0)),
                np.arange(len(cases)),
            )
            names = np.array(
                [
                    (f"{described(row[None], network.sites.name)[0]}, demand {k + 1}")
                    for k, row in enumerate(share)
                ],
                dtype=object,
            )
        scenarios = Scenarios(
            names, np.full(len(cases), 1 / len(cases)), share, network.scenarios.links, pattern
        )
        return replace(network, markets=markets, scenarios=scenarios)

    def _in_words(self, listing: Structure) -> str:
        words = listing.scenarios.name[0]
        if self.demand is None:
            return words
        demands = [
            f"{name} {readable(d)}"
            for name, d in zip(listing.point_names, listing.markets.demand.mean[0], strict=True)
        ]
        return f"{words}: {listed(demands)}"


def _with_demand(markets: Markets, demand: Array) -> Markets:
    """A pattern of known demand for each row, on the first pattern's terms."""
    known = Demands([Known(float(each)) for each in demand.ravel()])[
        np.arange(demand.size).reshape(demand.shape)
    ]
    first = np.zeros(len(demand), dtype=int)
    terms = {
        name: getattr(markets, name)[first]
        for name in ("price", "shortage_cost", "salvage", "fill_rate")
    }
    return replace(markets, demand=known, least=terms["fill_rate"] * demand, **terms)


def _chord_error(structure: Structure, curved: Array, gap: float) -> float:
    """Chords understate profit, so the adversary's bound on it holds. They get part of the gap."""
    markets = structure.markets
    cost = np.minimum(structure.least_cost, markets.worth)
    margin = np.where(structure.is_shortage_prohibitive, markets.price, markets.worth) - cost
    loss = ((markets.worth - markets.salvage) * curved).sum()
    error = 0.05 * gap * (np.abs(margin) * markets.demand.mean).sum() / loss
    return max(error, 1e-7 * structure.quantity_unit)
