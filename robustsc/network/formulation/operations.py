"""What is decided in each scenario: the flows, and the profit that they earn."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.demand import Chords, Tangents
from robustsc.demand.bands import band_limits
from robustsc.demand.batch import Bands, Demands
from robustsc.demand.distributions import TAIL
from robustsc.demand.linearization import linearize
from robustsc.network.formulation.decisions import Decisions, within_reason
from robustsc.network.data.routes import sharing
from robustsc.network.data.structure import Structure


class Conditions:
    """The data of some scenarios, one row each.

    Subclasses put cvxpy parameters in their place, so one formulation serves every method.
    """

    def __init__(self, structure: Structure, rows: Array) -> None:
        self.structure, self.rows = structure, rows
        self.patterns = structure.scenarios.pattern[rows]

    @property
    def stated(self) -> Array:
        """The scenario of each row of the model."""
        return self.rows

    def data(self, values: Array) -> Any:
        """`values` has a row for each of `rows`."""
        return values

    def by_pattern(self, values: Array) -> Any:
        return self.data(values[self.patterns])

    def demand(self, values: Array) -> Any:
        """Like `by_pattern`, for values in proportion to demand."""
        return self.by_pattern(values)

    def site_share(self) -> Any:
        return self.data(self.structure.scenarios.site_share[self.rows])

    def site_works(self) -> Any:
        return self.data(1.0 * (self.structure.scenarios.site_share[self.rows] > 0))

    def stock_shares(self) -> list[Any]:
        """What is drawn is at most each of these shares of the stock."""
        return [self.data(self.structure.stock_usable(self.structure.scenarios.share[self.rows]))]


def curved_points(structure: Structure) -> Array:
    """Patterns by points: where some of a delivery may go unsold, at a loss."""
    markets = structure.markets
    return (structure.most > markets.demand.quantile(TAIL)) & (markets.worth > markets.salvage)


class Operations:
    """The flows of some scenarios, in the structure's units. No bound here is a guessed big-M.

    Attributes
    ----------
    profit
        For each scenario, with the decisions' own cost left out.
    """

    def __init__(
        self, decisions: Decisions, conditions: Conditions, linearization: Tangents | Chords
    ) -> None:
        self.decisions, self.conditions = decisions, conditions
        self.structure = structure = decisions.structure
        self.unit = structure.quantity_unit
        self.flow = cp.Variable(
            (len(conditions.stated), len(structure.arcs)), nonneg=True, name="flow"
        )
        self.delivered = self.flow @ structure.delivery
        self.throughput = self.flow @ structure.throughput
        self._working = _scaled(conditions.site_works(), decisions.open)
        self._share = conditions.site_share()
        # Without prices, demand stands whether its market is open or not.
        markets = structure.markets
        self._demanded = (
            decisions.open[markets.site] if markets.has_prices else np.ones(len(markets))
        )
        constraints = [
            self.flow @ structure.balance == 0 if structure.balance.shape[1] else None,
            *self._site_limits(),
            *self._market_limits(),
            self._links_to_open_sites(),
            self._supply_limits(),
            *self._route_limits(),
            *self._stock_limits(),
        ]
        self.constraints = [constraint for constraint in constraints if constraint is not None]
        self.profit = self._profit(linearization)

    def _site_limits(self) -> list[cp.Constraint]:
        structure, sites = self.structure, self.structure.sites
        rows, most = [], structure.most_throughput
        if (limited := np.flatnonzero(sites.is_limited)).size:
            capacity = _scaled(self._share[:, limited], self.decisions.capacity[limited])
            rows.append(self.throughput[:, limited] <= capacity)
        # Where its own capacity is the tighter limit, a site needs no second one.
        implied = (sites.capacity <= most) & self.decisions.limits.is_rigid
        can_stop = self.decisions.may_close | (structure.scenarios.site_share == 0).any(axis=0)
        if (loose := np.flatnonzero(can_stop & ~implied & (sites.role != "market"))).size:
            gate = _scaled(most[None, loose] / self.unit, self._working[:, loose])
            rows.append(self.throughput[:, loose] <= gate)
        return rows

    def _market_limits(self) -> list[cp.Constraint]:
        structure, markets, conditions = self.structure, self.structure.markets, self.conditions
        most = structure.most / self.unit
        rows = [
            self.delivered <= _scaled(conditions.demand(most), self.decisions.open[markets.site])
        ]
        if (
            hit := np.flatnonzero(
                (structure.scenarios.site_share[:, markets.site] == 0).any(axis=0)
            )
        ).size:
            gate = _scaled(most.max(axis=0)[None, hit], self._working[:, markets.site[hit]])
            rows.append(self.delivered[:, hit] <= gate)
        if (owed := np.flatnonzero(markets.least.any(axis=0))).size:
            least = _scaled(
                conditions.demand(markets.least / self.unit)[:, owed], self._demanded[owed]
            )
            room = self.decisions.limits.room(
                "demand to be met",
                structure.point_names[owed],
                markets.least[conditions.patterns][:, owed],
                self.unit,
                rises=False,
            )
            rows.append(self.delivered[:, owed] >= least - room)
        return rows

    def _links_to_open_sites(self) -> cp.Constraint | None:
        """What reaches one point through one site is at most that point's demand.

        The sites' limits imply this for whole binaries, but it makes the relaxation far tighter.
        """
        structure, points = self.structure, len(self.structure.markets)
        stops, point = structure.arcs.stops, structure.point[:, None]
        optional = np.append(self.decisions.may_close & (structure.sites.role != "market"), False)
        keys = np.where(optional[stops] & (point >= 0), stops * points + point, -1)
        if not (pairs := np.unique(keys[keys >= 0])).size:
            return None
        through = incidence(positions(keys.ravel(), pairs).reshape(keys.shape), len(pairs))
        site, point = np.divmod(pairs, points)
        most = structure.most.max(axis=0)[point] / self.unit
        gate = incidence(site, len(structure.sites)).T @ sp.diags_array(most)
        return self.flow @ through <= self._working @ gate

    def _supply_limits(self) -> cp.Constraint | None:
        structure, arcs, width = self.structure, self.structure.arcs, len(self.structure.products)
        supply = structure.frames["supply"].dropna(subset="capacity")
        supply = supply[supply["product"].isin(structure.products)]
        if not len(supply):
            return None
        source = positions(supply.source, structure.sites.name)
        keys = source * width + positions(supply["product"], structure.products)
        made = incidence(positions(arcs.origin * width + arcs.product, keys), len(keys))
        names, capacity = (
            (supply.source + ", " + supply["product"]).values,
            supply.capacity.to_numpy(),
        )
        room = self.decisions.limits.room("supply capacity", names, capacity, self.unit)
        share = structure.scenarios.site_share[:, source]
        capacity = within_reason(capacity, structure.most_throughput[source], share)
        return self.flow @ made <= _scaled(self._share[:, source], capacity / self.unit + room)

    def _route_limits(self) -> list[cp.Constraint]:
        structure, conditions, rows = self.structure, self.conditions, []
        share = structure.scenarios.link_share[conditions.rows]
        everything = structure.most.max(axis=0).sum() / self.unit
        if (cut := np.flatnonzero((share == 0).any(axis=0))).size:
            rows.append(
                self.flow @ structure.link_use[:, cut]
                <= conditions.data(everything * (share[:, cut] > 0))
            )
        capacity = filled(structure.routes.capacity, np.inf)
        if (limited := np.flatnonzero(np.isfinite(capacity))).size:
            # A route keeps the share of its worst-hit link.
            left = np.ones((len(limited), len(share)))
            route, link = structure.route_links[limited].nonzero()
            np.minimum.at(left, route, share[:, link].T)
            routes = structure.routes.iloc[limited]
            names = (routes.origin + " → " + routes.destination).values
            room = self.decisions.limits.room("route capacity", names, capacity[limited], self.unit)
            used = self.flow @ (structure.arcs.routes @ sharing(structure.routes)[:, limited])
            any_share = structure.scenarios.link_share.reshape(-1, 1)
            most = within_reason(capacity[limited] / self.unit, everything, any_share)
            rows.append(used <= _scaled(conditions.data(left.T), most + room))
        return rows

    def _stock_limits(self) -> list[cp.Constraint]:
        if (stock := self.decisions.stock) is None:
            return []
        drawn = self.flow @ self.structure.draw
        return [drawn <= _scaled(share, stock) for share in self.conditions.stock_shares()]

    def _profit(self, linearization: Tangents | Chords) -> cp.Expression:
        """V q + (P − V) E[D] − (P + C − V) E[(D − q)⁺] at each point, less the cost of flows.

        The shortage is E[D] − q + E[(q − D)⁺]. It is substituted unless C is prohibitive, where
        the profit would then be a small difference of huge terms.
        """
        structure, markets, conditions = self.structure, self.structure.markets, self.conditions
        per_unit, steep = self.unit / structure.money_unit, structure.is_shortage_prohibitive
        loss, mean = (markets.worth - markets.salvage) * per_unit, markets.demand.mean / self.unit
        earned = np.where(steep, markets.salvage, markets.worth) * per_unit
        owed = np.where(steep, markets.salvage - markets.price, markets.shortage_cost) * per_unit
        profit = (
            cp.sum(cp.multiply(conditions.by_pattern(earned), self.delivered), axis=1)
            - conditions.demand(owed * mean) @ self._demanded
            - self.flow @ (structure.net_cost * per_unit)
        )
        if self.decisions.stock is not None:
            profit -= structure.stocks.holding_cost * per_unit @ self.decisions.stock
        patterns = structure.scenarios.pattern[conditions.stated]
        is_curved = curved_points(structure)
        row, point = np.nonzero((is_curved & ~steep)[patterns])
        if len(row):
            unsold = self._unsold(row, point, markets.demand[patterns[row], point], linearization)
            profit -= self._by_row(row, cp.multiply(loss[patterns[row], point], unsold))
        if (is_curved & steep).any():
            profit -= self._curved_shortage_cost(loss * (is_curved & steep), linearization)
        if (plain := steep & ~is_curved.all(axis=0)).any():
            short = cp.Variable((len(patterns), plain.sum()), nonneg=True, name="shortage")
            lacking = _scaled(conditions.demand(mean * ~is_curved), self._demanded) - self.delivered
            self.constraints.append(short >= lacking[:, plain])
            profit -= cp.sum(cp.multiply(conditions.by_pattern(loss[:, plain]), short), axis=1)
        return profit

    def _curved_shortage_cost(self, loss: Array, linearization: Tangents | Chords) -> Any:
        """For each scenario, `loss` times the expected shortage, band by band of demand."""
        patterns = self.structure.scenarios.pattern[self.conditions.stated]
        row, point = np.nonzero(loss[patterns])
        demands = self.structure.markets.demand[patterns[row], point]
        price = loss[patterns[row], point]
        if isinstance(linearization, Tangents):
            entry, likely, rare = band_limits(self.structure.steepness[patterns[row], point])
            row, point, price = row[entry], point[entry], price[entry] * (likely - rare)
            demands = Bands(demands[entry], likely, rare)
        if not len(row):
            return 0
        short = cp.Variable(len(row), nonneg=True, name="shortage")
        wanted = cp.multiply(demands.mean / self.unit, self._demanded[point])
        unsold = self._unsold(row, point, demands, linearization)
        self.constraints.append(short >= wanted - self._delivered_at(row, point) + unsold)
        return self._by_row(row, cp.multiply(price, short))

    def _unsold(
        self, row: Array, point: Array, demands: Demands, linearization: Tangents | Chords
    ) -> cp.Expression:
        most = self.structure.most[
            self.structure.scenarios.pattern[self.conditions.stated][row], point
        ]
        quantity = self.unit * self._delivered_at(row, point)
        is_open = cp.Constant(0) + self._demanded[point]
        return linearize(demands, quantity, is_open, linearization, most) / self.unit

    def _delivered_at(self, row: Array, point: Array) -> cp.Expression:
        return cp.vec(self.delivered, order="C")[row * len(self.structure.markets) + point]

    def _by_row(self, row: Array, values: cp.Expression) -> cp.Expression:
        return incidence(row, len(self.conditions.stated)).T @ values


def _scaled(rows: Any, vector: Any) -> cp.Expression:
    """Entrywise product, in which a single row on either side stands for all rows."""
    return cp.multiply(rows, vector if vector.ndim == 2 else vector[None, :])
