"""Time to survive and lost profit, for the outage of each site."""

from functools import partial

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.network.analysis.outages import Outages, survives
from robustsc.network.analysis.rates import Rates, chosen_period, steady
from robustsc.network.analysis.standing import assumptions, standing_choice
from robustsc.network.data.tables import structure_of
from robustsc.network.model import Network
from robustsc.network.result.given import Given, origin_of
from robustsc.parallel import spread, worker_count
from robustsc.results import labelled, readable

_SITES_IN_A_JOB = 500


def exposure(
    network: Network,
    design: Given | None = None,
    *,
    period: str | int | None = None,
    jobs: int = 1,
) -> pd.DataFrame:
    """How long the network lasts without each site, and what it loses until the site is back.

    The measures are those of Simchi-Levi et al. (2015). Demand and capacity are rates, and demand
    is at its mean. Stock is the `inventory` on hand, and a design's emergency stock. A source or
    plant that is down makes nothing but ships its stock; nothing leaves a hub that is down.

    Parameters
    ----------
    design
        As for `Network.evaluate`. Without one, every candidate is open at its greatest capacity
        and every lane is signed, with no fortification and no emergency stock.
    period
        Whose demand and capacities are the rates; by default the one with the most demand.
    jobs
        The number of processes; -1 means one a core.

    Returns
    -------
    A row for each open source, plant and hub, the worst first, indexed by `site`.
    `time_to_survive` is the longest outage during which stock and the other sites meet all demand.
    `lost_profit` is the least that unmet demand costs, in price plus shortage cost, over the site's
    `recovery_time`. It is infinite where demand with neither must go unmet, and NaN without a
    recovery time. `attrs["notes"]` says what was assumed.
    """
    worker_count(jobs)
    structure = structure_of(network)
    sites, when = structure.sites, chosen_period(structure, period)
    choice = standing_choice(network, design)
    outages = Outages.of(Rates.of(steady(structure, when), choice))
    listed = np.flatnonzero((choice["open"] > 0) & (sites.role != "market"))
    recovery = structure.frames["sites"].recovery_time.to_numpy(float)
    parts = np.array_split(listed, len(listed) // _SITES_IN_A_JOB + 1)
    found = spread(
        partial(_measures, outages, recovery),
        parts,
        jobs=jobs,
        progress="Outages" if len(parts) > 1 else None,
    )
    lasts, lost = np.hstack(found)
    columns = {
        "site": sites.name[listed],
        "role": sites.roles[listed],
        "time_to_survive": lasts,
        "recovery_time": recovery[listed],
        "lost_profit": lost,
    }
    order = np.lexsort([lasts, lasts - np.nan_to_num(recovery[listed]), -np.nan_to_num(lost)])
    table = labelled(columns, "site").iloc[order]

    notes = assumptions(structure, design, when)
    if np.isfinite(calm := outages.times_to_survive(np.array([len(sites)])).values[0]):
        short = f"all demand is met for only {readable(calm)} periods"
        never = "supply falls short of mean demand, so a time of 0 need not be the outage's doing"
        notes.append(f"even when nothing fails, {short if calm else never}")
    table.attrs = {"notes": notes}
    table.attrs["design"] = None if design is None else origin_of(design, choice, structure)
    return table


def _measures(outages: Outages, recovery: Array, sites: Array) -> Array:
    """A site that is back before the stock runs out loses nothing, and needs no second program."""
    lasts, durations = outages.times_to_survive(sites).values, recovery[sites]
    lost = np.where(np.isnan(durations), np.nan, 0)
    short = np.flatnonzero(~survives(lasts, durations) & (durations > 0))
    lost[short] = outages.losses(sites[short], durations[short])
    return np.array([lasts, lost])
