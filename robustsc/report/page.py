"""The HTML report: one file that works offline."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._files import PathLike, replacing_together, write_text
from robustsc.network import Design
from robustsc.network.analysis.stresses import single_failures
from robustsc.network.data.routes import legs_in_use
from robustsc.network.data.tables import structure_of
from robustsc.report.placement import in_layers, is_map, on_map
from robustsc.results import Result, picture_of, readable

FILES = ("design.json", "results.xlsx", "report.html")
_MOST_SCENARIOS = 60
_MOST_ROWS = 12
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters["number"] = lambda value: readable(value) if isinstance(value, float) else value


def write_folder(result: Result[Any], folder: PathLike) -> list[Path]:
    """Write `design.json`, `results.xlsx` and, for a network, `report.html`.

    No file is replaced until all are written.
    """
    paths = [Path(folder) / name for name in FILES[: 3 if isinstance(result, Design) else 2]]
    with replacing_together(paths) as scratches:
        result.save(scratches[0])
        result.to_excel(scratches[1])
        if isinstance(result, Design):
            write_html(result, scratches[2])
    return paths


def write_html(design: Design, path: PathLike, title: str = "Network design") -> None:
    """Write the decision and its certificate, then flows, costs, risk and critical sites."""
    settings = {
        name.replace("_", " "): value
        for name, value in design.settings.items()
        if value is not None
    }
    parts: dict[str, Any] = {
        "design": design,
        "title": title,
        "settings": settings,
        "fingerprint": design.model.fingerprint,
    }
    if design.certificate.has_plan:
        parts |= _plan(design)
    write_text(path, _TEMPLATES.get_template("report.html").render(parts))


def _plan(design: Design) -> dict[str, Any]:
    scenarios, sites = design.scenarios, design.sites
    worst_first = scenarios.sort_values("value", ascending=design.sense == "profit", kind="stable")
    likeliest = scenarios.sort_values("probability", ascending=False, kind="stable")
    half = _MOST_SCENARIOS // 2
    shown = list(dict.fromkeys([*likeliest.index[:half], *worst_first.index[:half]]))
    items = scenarios.probability @ scenarios.loc[:, "revenue":"fixed_cost"]
    failures = single_failures(design)
    cumulative = worst_first.probability.cumsum()
    candidates = sites[structure_of(design.model).sites.status == "candidate"]
    return {
        "roles": {
            role: (list(own.index[own.open]), list(own.index[~own.open]))
            for role, own in candidates.groupby("role", sort=False)
        },
        "spending": float(sites.fixed_cost.sum() + sites.capacity_cost.sum()),
        "fill_rate": float(scenarios.probability @ scenarios.fill_rate),
        "one_in_twenty": float(worst_first.value[cumulative >= 0.05 - 1e-12].iloc[0]),
        "costs": items[items.abs() > 1e-9 * items.abs().max()].rename(
            lambda name: name.replace("_", " ").capitalize()
        ),
        "worst": worst_first.head(_MOST_ROWS),
        "critical": failures[failures.kind != "link"].head(_MOST_ROWS),
        "links": failures[failures.kind == "link"].head(_MOST_ROWS // 2),
        "network": _network(design, shown),
    }


def _network(design: Design, shown: list[str]) -> dict[str, Any]:
    """What the page's script draws. Sites go by their position in the list."""
    sites, possible = picture_of(design.model)
    mapped = is_map(sites, "auto")
    used = legs_in_use(design.flows[design.flows.scenario.isin(shown)], sites.index)
    place = on_map(sites) if mapped else in_layers(sites, used if len(possible) > 300 else possible)
    used[["origin", "destination"]] = np.column_stack(
        [positions(used[end], sites.index) for end in ("origin", "destination")]
    )
    hits = design.disruptions

    def scenario(name: str) -> dict[str, Any]:
        legs, own = used[used.scenario == name], hits[hits.scenario == name]
        cut = own[own.site == ""]
        rows = legs[["origin", "destination", "quantity", "kind"]].itertuples(index=False)
        flows = [[a, b, float(f"{quantity:.5g}"), kind] for a, b, quantity, kind in rows]
        starts, ends = (positions(cut[end], sites.index) for end in ("origin", "destination"))
        cuts = [[int(a), int(b), 0, "cut"] for a, b in zip(starts, ends, strict=True)]
        return {
            "name": name,
            "facts": _facts(design, design.scenarios.loc[name]),
            "legs": flows + cuts,
            "hit": positions(own.site[own.site != ""], sites.index).tolist(),
        }

    rows = zip(
        sites.index,
        sites.role,
        design.sites.open.tolist(),
        place.x.round(4),
        place.y.round(4),
        strict=True,
    )
    return {"mapped": mapped, "sites": list(rows), "scenarios": [scenario(name) for name in shown]}


def _facts(design: Design, row: pd.Series) -> str:
    return (
        f"Probability {row.probability:.3%}, {design.sense} {readable(row.value)}, fill rate "
        f"{row.fill_rate:.1%}"
    )
