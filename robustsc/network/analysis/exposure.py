"""Time to survive and lost profit, for the outage of each site."""

from functools import partial

import numpy as np
import pandas as pd

from robustsc._arrays import filled
from robustsc._checks import Array
from robustsc.network.analysis.design_policy import assumptions, completed_policy
from robustsc.network.analysis.single_outages import Outages, Trials
from robustsc.network.analysis.steady_flow import Rates, chosen_start, group_recovery, steady
from robustsc.network.analysis.steady_outages import SteadyFlow, survives
from robustsc.network.data.tables import structure_of
from robustsc.network.methods.policy import Policy
from robustsc.network.model import Network
from robustsc.network.result.given_design import Given, origin_of
from robustsc.parallel import spread
from robustsc.results import labelled, readable
from robustsc.solvers.core.interrupts import heeds_progress

# In a network without periods, each parallel job takes at most about this many outages.
_SITES_IN_A_JOB = 500
_NEVER_MET = "supply falls short of mean demand"


@heeds_progress
def exposure(
    network: Network,
    design: Given | None = None,
    *,
    period: str | int | None = None,
    jobs: int = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """How long the network lasts without each site, and what it loses until the site is back.

    The measures are those of Simchi-Levi et al. (2015). A source or plant that is down makes
    nothing but ships its stock; nothing leaves a hub that is down. A `failure_group` fails as one.

    With periods, the design follows its plan until the outage starts, and each figure is that of
    its worst start. Without them, demand and capacity are rates that go on for as long as needed.

    Parameters
    ----------
    design
        As for `Network.evaluate`. Without one, every candidate is open at its greatest capacity
        and every lane is signed, with no fortification and no emergency stock.
    period
        When the outages start; by default, every period is tried.
    jobs
        The number of processes; -1 means one a core.
    progress
        As for `robustsc.solve`.

    Returns
    -------
    A row for each open source, plant and hub, the worst first, indexed by `site`.
    `time_to_survive` is the longest outage that leaves no mean demand unmet. `lost_profit` is what
    an outage of the site's `recovery_time` costs, with the costs that it saves or adds, and `start`
    is when. `lost_sales` is the least that its unmet demand is worth, in price plus shortage cost.
    Both are infinite where demand with neither must go unmet. Without a recovery time, an outage
    lasts to the end. `attrs["notes"]` says what was assumed.
    """
    structure = structure_of(network)
    sites, starts = structure.sites, chosen_start(structure, period)
    policy = completed_policy(network, design, jobs)
    listed = np.flatnonzero((policy.problem.given["open"] > 0) & (sites.role != "market"))
    events, which = np.unique(structure.events.of_site[listed], return_inverse=True)
    measure = _as_rates if len(structure.periods) == 1 else partial(_over_periods, starts=starts)
    figures, shortage = measure(policy, events)
    table = structure.frames["sites"].iloc[listed]
    columns = {
        "site": sites.name[listed],
        "role": sites.roles[listed],
        **({"group": table.failure_group.to_numpy(object)} if table.failure_group.any() else {}),
        "time_to_survive": figures.pop("time_to_survive")[which],
        "recovery_time": table.recovery_time.to_numpy(float),
        **{name: values[which] for name, values in figures.items()},
    }
    table = labelled(columns, "site")
    lasts = table.time_to_survive
    keys = [lasts, lasts - table.recovery_time.fillna(0), -table.lost_sales, -table.lost_profit]
    table = table.iloc[np.lexsort(keys)]
    notes = assumptions(structure, design)
    notes += [f"outages start in period {structure.periods.name[starts[0]]}"] * (period is not None)
    if table.lost_profit.isna().any():
        notes.append(f"lost profit is not known: {structure.goods.trace}")
    table.attrs = {"notes": notes + [f"even when nothing fails, {shortage}"] * bool(shortage)}
    table.attrs["design"] = (
        None if design is None else origin_of(design, policy.problem.given, structure)
    )
    return table


def _over_periods(policy: Policy, events: Array, starts: Array) -> tuple[dict[str, Array], str]:
    """The columns of `exposure` for each site or failure group, in a network with periods.

    Also returns a note if demand goes unmet even when nothing fails, and otherwise an empty string.
    """
    trials, outages = Trials.of(policy, starts), Outages(events)
    worst = trials.losses(outages, "Outages")
    figures = {
        "time_to_survive": trials.times_to_survive(events),
        "lost_profit": worst.loss.to_numpy(),
        "lost_sales": trials.lost_sales(outages),
        "start": policy.network.periods.name[worst.start.to_numpy(int)],
    }
    shortage = f"{_NEVER_MET}, so only what an outage adds to that is counted"
    return figures, shortage * trials.is_short_when_calm()


def _as_rates(policy: Policy, events: Array) -> tuple[dict[str, Array], str]:
    """The columns of `exposure` for each site or failure group, in a network without periods.

    Demand and capacity are read as rates that go on for as long as the outage does.

    Also returns a note if demand goes unmet even when nothing fails, and otherwise an empty string.
    """
    network = policy.network
    flow = SteadyFlow.of(Rates.of(steady(network), policy.problem.given))
    span = filled(group_recovery(network, events), 1)
    parts = np.array_split(np.arange(len(events)), len(events) // _SITES_IN_A_JOB + 1)
    lasts, sales = np.hstack(
        spread(
            partial(_measures, flow),
            [(events[part], span[part]) for part in parts],
            jobs=policy.jobs,
            progress="Outages" if len(parts) > 1 else None,
        )
    )
    calm = flow.times_to_survive(np.array([len(network.events)])).values[0]
    profit, hit = sales.copy(), np.flatnonzero(span > 0)
    is_modelled = not (_is_all_sales(policy) and calm == np.inf)
    if is_modelled and network.goods.trace is not None:
        profit[:] = np.nan
    elif is_modelled and len(hit):
        profit[hit] = Trials.of(policy).losses(Outages(events[hit], span=span[hit]), "Outages").loss
    shortage = f"{_NEVER_MET}, so a time of 0 need not be the outage's doing"
    shortage = f"all demand is met for only {readable(calm)} periods" if calm else shortage
    figures = {"time_to_survive": lasts, "lost_profit": profit, "lost_sales": sales}
    return figures, shortage * bool(calm < np.inf)


def _is_all_sales(policy: Policy) -> bool:
    """Whether nothing but known demand that goes unmet can change the profit."""
    network, markets = policy.network, policy.network.markets
    has_costs = network.arcs.cost.any() or len(network.stocks)
    has_floors = network.least_volumes or network.goods.inventory.closing.any()
    return not (has_costs or has_floors or markets.is_uncertain.any() or markets.pattern)


def _measures(flow: SteadyFlow, task: tuple[Array, Array]) -> Array:
    """The time to survive and the lost sales of each outage, as two rows.

    `task` holds the sites or failure groups that fail, and for how long. A site that recovers
    within its time to survive loses nothing, so its loss is not solved for.
    """
    events, durations = task
    lasts, lost = flow.times_to_survive(events).values, np.zeros(len(events))
    short = np.flatnonzero(~survives(lasts, durations) & (durations > 0))
    lost[short] = flow.losses(events[short], durations[short])
    return np.array([lasts, lost])
