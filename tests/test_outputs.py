"""Saved results, workbooks and figures."""

import json
from dataclasses import fields
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from matplotlib import font_manager
from matplotlib import pyplot as plt

import robustsc as rs
from tests.marks import every_other

ODD = {
    "Plant 1": "=1+1",
    "Hangzhou DC": "<script>",
    "Ningbo": "$x_1$",
    "Lishui": "50%&Co",
    "Plant 2 down": "</script><b>",
}
DATA = Path(__file__).parent / "data"
RESULTS = {
    "network": lambda: rs.cases.gear_pin().optimize(method="benders"),
    "infeasible": lambda: rs.cases.gear_pin().optimize(require=[rs.require.PRobust(0.9)]),
    "opportunistic": lambda: rs.cases.random_opportunistic(3, 2, 4).optimize(),
    "resellers": lambda: rs.cases.random_resellers(
        1, 1, 2, suppliers=1, routes=1, products=1, periods=2, scenarios=2
    ).optimize(method="cuts"),
    "closed_loop": lambda: rs.cases.random_closed_loop(
        1, 2, 2, materials=1, candidates=1
    ).optimize(),
}


@pytest.fixture(scope="module")
def odd():
    return rs.Network(
        **{name: frame.replace(ODD) for name, frame in rs.cases.tea().tables.items()}
    ).optimize()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("kind", every_other(RESULTS))
def test_a_saved_result_reads_back_whole_and_shows(tmp_path, kind):
    result = RESULTS[kind]()
    rs.report.write_folder(result, tmp_path)
    again = type(result).load(tmp_path)
    assert again.model.fingerprint == result.model.fingerprint
    for field in fields(result)[1:]:
        ours, theirs = getattr(result, field.name), getattr(again, field.name)
        if isinstance(ours, pd.DataFrame):
            pd.testing.assert_frame_equal(
                theirs,
                ours,
                check_exact=True,
                check_index_type=bool(len(ours)),
                check_column_type=False,
            )
        else:
            assert theirs == ours
    assert repr(again) == repr(result)
    if result.certificate.has_plan and kind in ("opportunistic", "resellers", "closed_loop"):
        assert result.model.evaluate(tmp_path, method="auto").open == result.open
    assert result.certificate.status in result._repr_html_()
    for subject in (again, again.model) if result.certificate.has_plan else ():
        ax = plt.subplots()[1]
        assert rs.report.diagram(subject, ax=ax) is ax
        assert set(result.open) <= {text.get_text() for text in ax.texts}


@pytest.mark.parametrize(
    ("kind", "result", "objective"),
    [
        ("network", rs.Design, 22_553.08),
        ("opportunistic", rs.games.OpportunisticDesign, 5440),
        ("resellers", rs.games.ResellersDesign, 470),
        ("closed_loop", rs.games.ClosedLoopDesign, 12_303.33),
    ],
)
def test_results_of_format_version_1_open(tmp_path, kind, result, objective):
    path = DATA / "version_1" / f"{kind}.json"
    loaded = result.load(path)
    assert loaded.certificate.objective == pytest.approx(objective, abs=0.01)
    readings = {k: v for k, v in loaded.settings.items() if k in ("foresight", "demand_tail")}
    assert ("Foresight" in repr(loaded)) == (kind in ("resellers", "closed_loop"))
    again = loaded.model.optimize(**readings)
    assert again.certificate.objective == pytest.approx(objective, rel=1e-4)
    loaded.save(tmp_path / "again.json")
    before, after = (
        json.loads(each.read_text(encoding="utf-8")) for each in (path, tmp_path / "again.json")
    )
    assert all(
        after[part][name] == value
        for part in ("tables", "input", "facts")
        for name, value in before[part].items()
    )


def test_a_result_of_version_1_keeps_what_its_tables_meant_and_its_plan(tmp_path):
    loaded = rs.Design.load(DATA / "version_1" / "network_with_periods.json")
    assert "Dear" not in loaded.open
    assert loaded.model.sites.status.tolist() == ["candidate", "", ""]
    # Its plan holds no stock, and an outage now lasts one of the two periods.
    assert loaded.model.evaluate(loaded).certificate.objective == pytest.approx(171)
    rs.report.write_html(loaded, tmp_path / "report.html")


def test_a_result_opens_though_its_question_is_now_refused(tmp_path):
    loaded = rs.Design.load(DATA / "version_1" / "network_now_refused.json")
    assert loaded.certificate.objective == pytest.approx(320, rel=1e-4)
    with pytest.warns(RuntimeWarning, match="the report has no failures"):
        rs.report.write_html(loaded, tmp_path / "report.html")
    with pytest.raises(rs.InputError, match="2 faults"):
        loaded.model.optimize()


def test_a_result_of_format_version_2_opens(tmp_path):
    loaded = rs.Design.load(path := DATA / "version_2" / "network.json")
    low, high = loaded.certificate.interval
    assert loaded.certificate.status == "estimated" and low <= loaded.certificate.objective <= high
    assert len(loaded.written_off)
    loaded.save(tmp_path / "again.json")
    before, after = (
        json.loads(each.read_text("utf-8")) for each in (path, tmp_path / "again.json")
    )
    assert all(
        after[part].items() >= before[part].items() for part in ("tables", "input", "certificate")
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version": 2', '"version": 9', "newer"),
        ('"version": 2', '"version": "1"', "damaged"),
        ("815.1", "815.0", "input was changed"),
        ('"tables"', '"tabs"', "damaged"),
        ("}}", "}", "not JSON"),
    ],
)
def test_a_saved_design_that_was_changed_is_refused(tmp_path, odd, old, new, words):
    odd.save(path := tmp_path / "design.json")
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(rs.InputError, match=words):
        rs.Design.load(path)


def test_odd_names_stay_text_everywhere(tmp_path, odd):
    names = list(ODD.values())[:4]
    rs.report.write_folder(odd, tmp_path)
    assert set(names) <= set(rs.Design.load(tmp_path).open)
    cells = [
        cell
        for cell in openpyxl.load_workbook(tmp_path / "results.xlsx")["sites"]["A"]
        if cell.value in names
    ]
    assert [cell.data_type for cell in cells] == ["s"] * 4
    for name in ("copy", "copy.xlsx"):
        odd.model.write(tmp_path / name)
        assert rs.Network.read(tmp_path / name).fingerprint == odd.model.fingerprint
    assert "\n'=1+1," in (tmp_path / "copy/sites.csv").read_text()
    assert "<script>" not in odd._repr_html_() + odd.model._repr_html_()
    rs.report.write_latex(odd.sites, tmp_path / "sites.tex")
    for escaped in (r"\textless{}script\textgreater{}", r"\$x\_1\$", r"50\%\&Co"):
        assert f"\n{escaped} & " in (tmp_path / "sites.tex").read_text()
    failures = rs.report.plot_failures(rs.network.stress(odd.model, odd).failures, count=40)
    for labels in (rs.report.diagram(odd).texts, failures.get_yticklabels()):
        assert {each.get_parse_math() for each in labels if "$x_1$" in each.get_text()} == {False}


@pytest.mark.parametrize(
    ("scale", "limits", "label"),
    [("log", (0.005, 2000), "1,000"), ("log", (2, 7), "3"), ("symlog", (-200, 200), "\u2212100")],
)
def test_a_logarithmic_axis_is_saved_with_numbers(tmp_path, scale, limits, label):
    ax = rs.report.plot_history(pd.DataFrame({"seconds": [3, 4], "objective": [6, 5]}))
    ax.set(yscale=scale, ylim=limits)
    rs.report.save_figure(ax, tmp_path / "plot.svg")
    assert label in [each.get_text() for each in ax.get_yticklabels(which="both")]
    assert "mathdefault" not in (tmp_path / "plot.svg").read_text()


def test_an_interrupted_page_leaves_the_new_design_and_no_old_page(tmp_path, odd, monkeypatch):
    rs.report.write_folder(rs.cases.tea().optimize(), tmp_path)

    def interrupted(design, path):
        Path(path).write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr("robustsc.report.pages.html.write_html", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rs.report.write_folder(odd, tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"design.json", "results.xlsx"}
    assert rs.Design.load(tmp_path).open == odd.open


def test_every_writer_keeps_the_labels_of_rows_and_of_grouped_columns(tmp_path):
    columns = pd.MultiIndex.from_tuples([("Cost", "low"), ("Cost", "high"), ("Time", "mean")])
    table = pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["road", "rail"], columns)
    rs.report.write_latex(table, path := tmp_path / "table.tex")
    assert path.read_text().splitlines()[:6] == [
        r"\begin{tabular}{lrrr}",
        r"\toprule",
        r" & \multicolumn{2}{c}{Cost} & \multicolumn{1}{c}{Time} \\",
        r" & low & high & mean \\",
        r"\midrule",
        r"road & 1 & 2 & 3 \\",
    ]
    for index, row in (([2030, 2040], "2040 & 4 & 5"), ([1, 0], "4 & 5")):
        rs.report.write_latex(table.Cost.set_axis(index), path)
        assert f"\n{row} " in path.read_text()
    rs.tables.write_csv(table.Cost, path := tmp_path / "table.csv")
    assert path.read_text().splitlines()[1:] == ["road,1,2", "rail,4,5"]
    rs.tables.write_workbook({"modes": table}, path := tmp_path / "table.xlsx")
    assert list(openpyxl.load_workbook(path)["modes"].values)[:2] == [
        ("index", "Cost low", "Cost high", "Time mean"),
        ("road", 1, 2, 3),
    ]


def test_plots_draw_their_tables_on_the_axes_given():
    network = rs.cases.gear_pin()
    design = network.optimize(method="benders")
    sweep, frontier = (
        rs.network.sweep(network, "demand.price", [10, 11]),
        rs.network.frontier(network, limits=3),
    )
    for plot, table, column in (
        (rs.report.plot_sweep, sweep, "objective"),
        (rs.report.plot_frontier, frontier, "profit"),
        (rs.report.plot_history, design.history, "objective"),
    ):
        ax = plt.subplots()[1]
        assert plot(table, ax=ax) is ax
        assert ax.lines[0].get_ydata()[-1] == table[column].iloc[-1]


def test_panels_share_a_scale_and_names_carry_totals():
    design = rs.cases.small().optimize()
    own, shared = rs.report.diagram(design), rs.report.diagram(design, largest=1e9, totals=True)
    assert max(own.collections[0].get_linewidths()) == 4
    assert max(shared.collections[0].get_linewidths()) == pytest.approx(0.6, abs=1e-3)
    likeliest = design.markets[design.markets.scenario == design.scenarios.probability.idxmax()]
    market, shipped = likeliest[["market", "shipped"]].iloc[0]
    assert f"{market} ({shipped:,.0f})" in [text.get_text() for text in shared.texts]
    plt.close("all")


@pytest.mark.filterwarnings("error:Glyph")
def test_chinese_and_japanese_names_get_a_font_that_has_them(tmp_path):
    names = ["杭州工厂", "東京のみせ"]
    if not any("CJK" in name or "WenQuanYi" in name for name in font_manager.get_font_names()):
        pytest.skip("no font with Chinese and Japanese is installed")
    network = rs.Network(
        {"site": names, "role": ["source", "market"]},
        {"origin": names[0], "destination": names[1], "unit_cost": 1},
        {"market": names[1], "mean": 5},
    )
    rs.report.save_figure(ax := rs.report.diagram(network.optimize()), tmp_path / "flows.png")
    assert all(len(t.get_fontfamily()) > 1 for t in ax.texts if t.get_text() in names)
    plt.close("all")


def test_a_long_sheet_holds_the_same_cells_as_a_short_one(tmp_path, monkeypatch):
    rows = pd.DataFrame(
        {
            "text": ["=1+1", " <b>&\x01 ", "", None, "#N/A"],
            "number": [0.1 + 0.2, 1e-300, float("inf"), None, -2.0],
            "count": range(5),
            "truth": [True, False] * 2 + [True],
        }
    )
    monkeypatch.setattr("robustsc.tables.files.writing._ROWS_AT_ONCE", 70)
    sheets = {"short": rows, "long": pd.concat([rows] * 50)}
    rs.tables.write_workbook(sheets, path := tmp_path / "rows.xlsx", {"long": {"text": "A note."}})
    short, long = (
        [[(cell.value, cell.data_type) for cell in row] for row in sheet]
        for sheet in openpyxl.load_workbook(path)
    )
    assert long == short[:1] + short[1:] * 50
    dated = pd.DataFrame({"day": pd.to_datetime(["2027-01-31", None]), "mixed": [True, 1]})
    rs.tables.write_workbook({"dated": dated}, path)
    cells = list(openpyxl.load_workbook(path).active.values)[1:]
    assert cells == [(dated.day[0], True), (None, 1)]
    assert long[1] == [("=1+1", "s"), (0.1 + 0.2, "n"), (0, "n"), (True, "b")]


def test_latex_lines_up_the_decimal_points(tmp_path):
    table = pd.DataFrame({"a": [1200.0, 0.25, None], "b": [1.5, float("inf"), 2], "c": [1.0, 2, 3]})
    rs.report.write_latex(table, path := tmp_path / "table.tex")
    assert path.read_text().splitlines()[4:7] == [
        r"1,200.00 & 1.5 & 1 \\",
        r"0.25 & inf & 2 \\",
        r" & 2 & 3 \\",
    ]
