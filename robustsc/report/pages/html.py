"""The HTML pages. Each is one file that works offline."""

from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from robustsc._files import SIGNATURE, PathLike, Writers, write_run, write_text
from robustsc.games.design import GameDesign
from robustsc.network import Comparison, Design, Network, Stress
from robustsc.report.pages import header, wording
from robustsc.report.pages.design_page import design_parts
from robustsc.report.pages.game_page import TITLES, game_parts
from robustsc.report.pages.header import premises
from robustsc.report.pages.study_pages import comparison_parts, exposure_parts, stress_parts
from robustsc.results import Result

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {"amount": wording.amount, "share": wording.share, "counted": wording.counted}
_TEMPLATES.globals |= {"aim": wording.aim, "premises": premises, "signature": SIGNATURE}
_TEMPLATES.globals |= {"readings": wording.readings, "subjects": header}
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}


def write_folder(result: Result[Any], folder: PathLike) -> list[Path]:
    """Write `design.json`, and then `results.xlsx` and `report.html`.

    The design is saved even if writing the other two fails, and no file of an earlier run is left
    beside the new ones. An error's notes say which files were written.
    """
    write_run(writers := folder_writers(result, Path(folder)))
    return list(writers)


def folder_writers(result: Result[Any], folder: Path) -> Writers:
    """The function that writes each file of `write_folder`, by path and in order of writing."""
    writers = {folder / "design.json": result.save, folder / "results.xlsx": result.to_excel}
    if isinstance(result, Design | GameDesign):
        return {**writers, folder / "report.html": partial(write_html, result)}
    return writers


def write_html(design: Design | GameDesign, path: PathLike, title: str | None = None) -> None:
    """Write a design's report: the decision and the main findings first, then the detail."""
    parts, has_plan = {"design": design, "model": design.model}, design.certificate.has_plan
    if isinstance(design, GameDesign):
        parts |= game_parts(design) if has_plan else {}
        _write("game.html", path, title or TITLES[type(design)], parts)
    else:
        parts |= design_parts(design) if has_plan else {}
        _write("design.html", path, title or "Network design", parts)


def write_comparison(
    comparison: Comparison, path: PathLike, title: str = "Designs side by side"
) -> None:
    """Write the result of `rs.network.compare` as a page."""
    _write("comparison.html", path, title, comparison_parts(comparison))


def write_stress(
    tested: Stress, network: Network, path: PathLike, title: str = "Stress test"
) -> None:
    """Write the result of `rs.network.stress` on `network` as a page."""
    _write("stress.html", path, title, stress_parts(tested, network))


def write_exposure(
    exposure: pd.DataFrame, network: Network, path: PathLike, title: str = "Exposure to outages"
) -> None:
    """Write the result of `rs.network.exposure` on `network` as a page."""
    parts = {"model": network, "exposure": exposure_parts(exposure), "attrs": exposure.attrs}
    _write("exposure.html", path, title, parts)


def _write(template: str, path: PathLike, title: str, parts: dict[str, Any]) -> None:
    write_text(path, _TEMPLATES.get_template(template).render(parts, title=title))
