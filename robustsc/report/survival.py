"""What a page says of a table from `rs.network.exposure`."""

from typing import Any

import numpy as np
import pandas as pd

from robustsc.network.analysis.steady import survives
from robustsc.report import charts
from robustsc.report.findings import Finding, leading
from robustsc.report.words import amount, counted, joined, sentence, share

_FEWEST_TO_PLOT = 8


def exposure_parts(table: pd.DataFrame) -> dict[str, Any]:
    lasts, recovery = table.time_to_survive, table.recovery_time
    is_short = recovery.notna() & ~survives(lasts.to_numpy(), recovery.to_numpy())
    longest = recovery.max() if recovery.max() > 0 else lasts[np.isfinite(lasts)].max()
    # The bars end a little after the longest outage.
    span = 1.25 * longest if longest > 0 else 1.0
    rows = table.assign(
        lasting=100 * (lasts / span).clip(upper=1),
        lacking=100 * ((recovery - lasts) / span).where(is_short, 0),
        is_short=is_short,
    )
    known = rows[recovery.notna()]
    return {
        "rows": rows,
        "has_recovery": bool(len(known)),
        "headline": _verdict(rows),
        "worst": _worst(rows),
        "findings": leading([_worst(rows), _few_that_count(rows), _at_once(rows), _spared(rows)]),
        "chart": charts.survival(known) if len(known) >= _FEWEST_TO_PLOT else None,
        "notes": list(map(sentence, table.attrs.get("notes", ()))),
    }


def _verdict(rows: pd.DataFrame) -> str:
    known, short = rows.recovery_time.count(), int(rows.is_short.sum())
    sites = counted(known, "site") + " with a recovery time" * bool(known < len(rows))
    if short:
        return f"{short:,} of {sites} would take longer to recover than the network can last."
    if known:
        return f"The network outlasts an outage at any one of {sites}."
    if not (needed := int(np.isfinite(rows.time_to_survive).sum())):
        return "The network can do without any one site."
    return f"The network cannot do without {needed:,} of its {counted(len(rows), 'site')}."


def _worst(rows: pd.DataFrame) -> Finding | None:
    if not len(short := rows[rows.is_short]):
        if rows.recovery_time.notna().any() or not len(rows) or rows.lost_profit.iloc[0] <= 0:
            return None
        span = f"from period {rows.start.iloc[0]} to the end" if "start" in rows else "for a period"
        lost = rows.lost_profit.iloc[0]
        effect = f"loses {amount(lost)}" if lost < np.inf else "leaves required demand unmet"
        lead = f"An outage at {rows.index[0]} would hurt most."
        return Finding(lead, f"Being without it {span} {effect}.", "exposure")
    site = short.iloc[0]
    lasts = site.time_to_survive
    cover = f"after {counted(lasts, 'period')}" if lasts else "at once"
    when = (
        f"If it starts in period {site.start}, the worst time, that" if "start" in site else "That"
    )
    loss = f" {when} loses {amount(site.lost_profit)}." * bool(0 < site.lost_profit < np.inf)
    recovery = counted(site.recovery_time, "period")
    measures = short[["time_to_survive", "recovery_time", "lost_profit"]].to_numpy(float)
    alike = short.index[np.isclose(measures, measures[0], rtol=1e-6, atol=0).all(axis=1)]
    return Finding(
        f"An outage at {_any_of(alike)} would hurt most.",
        f"Supply runs short {cover}, and the site takes {recovery} to recover.{loss}",
        "exposure",
    )


def _few_that_count(rows: pd.DataFrame) -> Finding | None:
    lost = rows.lost_profit[rows.lost_profit > 0].sort_values(ascending=False)
    if len(lost) < 5 or np.isinf(lost).any():
        return None
    count = int((lost.cumsum() < lost.sum() / 2).sum()) + 1
    return Finding(
        f"Start with {joined(lost.index[:count], 3)}.",
        f"Were each of the {len(lost):,} exposed sites to fail in turn, these would cause "
        f"{share(lost.iloc[:count].sum() / lost.sum())} of the loss.",
        "exposure",
    )


def _at_once(rows: pd.DataFrame) -> Finding | None:
    lasts = rows.time_to_survive
    if not np.isfinite(least := lasts.min()):
        return None
    first = lasts.index[lasts <= least * (1 + 1e-6)]
    when = f"after {counted(least, 'period')}" if least else "at once"
    detail = f"It does if {_any_of(first)} fails."
    return Finding(f"Supply can run short {when}.", detail, "exposure")


def _any_of(names: pd.Index) -> str:
    return f"any one of {joined(names, 3)}" if len(names) > 2 else " or ".join(names)


def _spared(rows: pd.DataFrame) -> Finding | None:
    if not len(spared := rows.index[np.isinf(rows.time_to_survive)]):
        return None
    lead = f"{counted(len(spared), 'site')} can be fully replaced."
    return Finding(lead, f"No demand goes unmet for want of {_any_of(spared)}.", "exposure")
