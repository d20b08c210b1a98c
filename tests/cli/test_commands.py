import json
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import robustsc as rs
from robustsc._files import SIGNATURE
from robustsc.cli import main
from tests.marks import every_other, long
from tests.tables.plans import PLAIN, WORKS, written


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return command


@pytest.mark.parametrize(
    ("options", "objective"),
    [
        ("--risk mean-deviation:2", 407_135.4),
        ("--risk mean-deviation:2 --ambiguity box:0.02,0.004,0.012,0.001", 398_059.6),
        ("--risk mean-deviation:0.5 --ambiguity ellipsoid:0.02 --method benders", 468_954.7),
        ("--risk spectral:0,1 --solver scip", 527_404.8),
    ],
)
def test_json_is_all_that_goes_to_standard_output(run, options, objective):
    result = run(f"design tea --json --risk-over disruptions {options}")
    answer = json.loads(result.stdout)
    assert list(answer) == [
        "status",
        "objective",
        "bound",
        "gap",
        "seconds",
        "method",
        "solver",
        "sense",
        "open",
        "scenario_values",
    ]
    assert (answer["status"], answer["sense"], answer["objective"]) == (
        "optimal",
        "profit",
        pytest.approx(objective, rel=1e-5),
    )
    assert ("destroying profit" in result.stderr) == (":2" in options)


@pytest.mark.parametrize("template", ["network.xlsx", long("network")])
def test_a_planners_day(run, tmp_path, template):
    run(f"init {template}")
    assert run(f"check {template}").stderr == ""
    assert (
        "optimal" in run(f"design {template} --risk cvar:0.9 --out plan --diagram flows.svg").stdout
    )
    assert "Gdansk plant" in run(f"stress {template} plan --out plan --draws 100").stdout
    assert "perfect information" in run(f"compare {template} plan --out plan").stdout
    run(f"sweep {template} demand.price 0.9,1 --scale --out plan")
    assert (
        "down" in json.loads(run(f"design {template} --any-failures 1 --json").stdout)["worst_case"]
    )
    run(f"design {template} --export model.mps")
    written = (
        "design.json results.xlsx report.html stress.xlsx failures.png draws.png comparison.xlsx "
        "sweep.csv sweep.png stress.html comparison.html"
    )
    assert {path.name for path in (tmp_path / "plan").iterdir()} == set(written.split())
    assert (tmp_path / "flows.svg").exists()
    assert (tmp_path / "model.mps").exists()


def test_the_frontier_and_requirements(run):
    assert "22,553.1" in run("frontier gear-pin --points 3 --out out").stdout
    answer = json.loads(run("design gear-pin --lead-time 1000 --gamma 1.5 --json").stdout)
    assert answer["objective"] == pytest.approx(19_850.82, rel=1e-4)


def test_no_plan_is_status_1_with_the_reason(run):
    impossible = "gear-pin --shortfall 0 --spending-limit 100"
    assert "spending limit" in run(f"compare {impossible}", 1).stderr
    run(f"sweep {impossible} demand.price 9,10", 1)
    assert json.loads(run(f"design {impossible} --p-robust 0.5 --json", 1).stdout)["conflicts"]
    answer = json.loads(run("design gear-pin --shortfall 0 --spending-limit 100 --json", 1).stdout)
    assert (answer["status"], answer["objective"], answer["open"]) == ("infeasible", None, [])
    assert {row["limit"] for row in answer["conflicts"]} == {"spending limit", "shortfall limit"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("design nowhere", "no such file"),
        ("design tea --risk cvar", "cvar:CONFIDENCE"),
        ("design tea --risk cvar:95", "at most 1"),
        ("design tea --risk var:0.9", "not one of"),
        ("design tea --ambiguity box:0.1,0.2", "2 radii for 4 scenarios"),
        ("design tea --solver nonesuch", "not installed"),
        ("design tea --gap -1", "at least 0"),
        ("design tea --probabilities 0.5,0.5", "4 numbers"),
        ("design tea --lead-time 5", "needs fixed_time"),
        (
            "design tea --method benders --risk mean-deviation:2 --risk-over disruptions",
            "not monotone",
        ),
        ("design tea --any-failures 1 --risk cvar:0.5", "does not go with"),
        ("design tea --scenario calm", "goes with --diagram"),
        ("design tea --samples 10", "failure_probability"),
    ],
)
def test_a_mistake_is_status_2_without_a_traceback(run, line, words):
    assert words in run(line, 2).stderr


def test_inputs_are_never_overwritten(run):
    run("init results.xlsx")
    run("init folder")
    run("design folder --out plan")
    for line in (
        "init folder",
        "init results.xlsx",
        "design results.xlsx --out .",
        "design folder --out folder",
        "design folder --given plan --out plan",
    ):
        run(line, 2)


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from robustsc.cli import main; main(['design', '--help'], "
        "standalone_mode=False); print(*sys.modules, file=sys.stderr)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stderr.split()
    assert "robustsc.cli.commands" in loaded
    assert not {"cvxpy", "matplotlib", "pandas", "numpy"} & set(loaded)


def test_out_loses_neither_a_plan_nor_a_file_of_the_users(run, tmp_path):
    run("design gear-pin --lead-time 900 --out plan")
    saved = (tmp_path / "plan/design.json").read_bytes()
    assert "are kept" in run("design gear-pin --time-limit 0 --out plan", status=1).stderr
    assert (tmp_path / "plan/design.json").read_bytes() == saved
    assert "made under LeadTime" in run("design gear-pin --given plan").stderr
    (tmp_path / "plan/design.json").unlink()
    assert "not from an earlier run" in run("design gear-pin --out plan", status=2).stderr
    run("init mine")
    assert "into the input" in run("design mine --out mine/new/..", status=2).stderr


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("sweep tea demand.price 1 --scale --out mine", "sweep.csv"),
        ("sweep tea demand.price 1 --scale --out mine", "sweep.png"),
        ("frontier gear-pin --points 2 --out mine", "frontier.csv"),
        long("compare tea --out mine", "comparison.xlsx"),
        ("design tea --out mine", "design.json"),
        ("design tea --out mine", "report.html"),
        ("design tea --diagram mine/map.png", "map.png"),
        ("design tea --export mine/model.lp", "model.lp"),
    ],
)
def test_a_command_replaces_its_own_files_and_no_others(run, tmp_path, line, file):
    run(line)
    run(line)
    (tmp_path / "mine" / file).write_text("my own work")
    assert "not from an earlier run" in run(line, status=2).stderr
    assert (tmp_path / "mine" / file).read_text() == "my own work"


def test_a_terminal_that_lacks_a_character_loses_nothing(run, tmp_path):
    run("init game --example opportunistic")
    result = CliRunner(charset="cp1252").invoke(main, "design game --out plan")
    assert (result.exit_code, len(list((tmp_path / "plan").iterdir()))) == (0, 3)
    assert "Chain: " in result.stdout


@pytest.mark.parametrize(
    ("line", "broken", "kept"),
    every_other(
        [
            ("design shop", "pages.html.write_html", "design.json results.xlsx"),
            ("stress shop shop/sites.csv --draws 20", "save_figure", "stress.xlsx stress.html"),
            ("compare shop", "write_comparison", "comparison.xlsx"),
            ("exposure shop", "save_figure", "exposure.csv exposure.html"),
            ("sweep shop demand.price 5", "save_figure", "sweep.csv"),
        ],
        3,
    ),
)
def test_a_full_disk_loses_no_answer_and_mixes_no_runs(
    run, tmp_path, monkeypatch, line, broken, kept
):
    def full(*arguments):
        raise OSError("No space left on device")

    (tmp_path / "shop").mkdir()
    written(
        tmp_path / "shop",
        sites="site,role|Alder,source|Cove,market",
        routes="from,to,cost|Alder,Cove,1",
        demand="market,mean,price|Cove,10,5",
    )
    monkeypatch.setattr("robustsc.report.save_figure", lambda _, path: path.write_text(SIGNATURE))
    run(f"{line} --out out")
    monkeypatch.setattr(f"robustsc.report.{broken}", full)
    result = run(f"{line} --out out", 2)
    assert result.stdout.strip()
    assert "No space" in result.stderr and "was not written" in result.stderr
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(kept.split())


def test_a_diagram_that_fails_loses_no_design_and_older_studies_are_named(run, tmp_path):
    run("init shop")
    result = run("design shop --out plan --diagram map.png --scenario nonesuch", 2)
    assert "not a scenario" in result.stderr
    assert rs.Design.load("plan").certificate.status == "optimal"
    (tmp_path / "plan/stress.xlsx").touch()
    assert "stress.xlsx in plan came before this design" in run("design shop --out plan").stderr


def test_check_shows_the_reading_and_takes_a_mapping(run, tmp_path):
    (folder := tmp_path / "plan").mkdir()
    written(folder, sites=PLAIN["sites"].replace("capacity", "Supply(000)"))
    assert "sites.Supply(000) = COLUMN" in run("check plan", status=2).stderr
    assert "multiplied by 1,000" in run("check plan --columns sites.Supply(000)=capacity").stdout
    (tmp_path / "names.json").write_text('{"sites": {"Supply": null}}')
    answer = json.loads(run("design plan --columns names.json --json").stdout)
    assert {"table": "sites", "place": "Supply(000)", "note": "it is ignored, as asked"} in answer[
        "reading"
    ]


def test_a_draft_is_filled_in_and_added_to_but_never_replaced(run, tmp_path):
    (folder := tmp_path / "plan").mkdir()
    sheets = {"sites": None, "Mills": "Mill,Output (M)|Alder,0.0001|Birch,0.0001", "Old": "a|1"}
    written(folder, **sheets, Rents="x|1")
    draft, flags = folder / "map.txt", "--columns plan/map.txt"
    assert "with 5 open lines" in run("check plan --write-columns plan/map.txt").stdout
    text = draft.read_text()
    assert "Mills.Output (M) = ?" in text
    assert "routes = routes" in text
    assert "is left as it is" in run("check plan --write-columns plan/map.txt", 2).stderr
    assert "Old: it is not one of the tables" in run(f"design plan {flags}", 2).stderr
    for theirs, ours in (("Mills", "sources"), ("Old", "ignore"), ("Rents", "ignore  # Not yet")):
        text = text.replace(f"{theirs} = ?", f"{theirs} = {ours}")
    draft.write_text(text.replace("Mills.Output (M) = ?\n", ""))
    assert "1 open line." in run(f"check plan {flags} --write-columns plan/map.txt").stdout
    text = draft.read_text()
    assert "# Not yet" in text
    draft.write_text(text.replace("(M) = ?", "(M) = capacity (millions)"))
    assert json.loads(run(f"design plan {flags} --json").stdout)["objective"] == 260


def test_check_and_out_cover_periods_products_and_contracts(run, tmp_path):
    (tmp_path / "works").mkdir()
    written(tmp_path / "works", **WORKS)
    lines = run("check works").stdout.splitlines()
    assert "Periods: 2, from Jan to Feb, by month" in lines
    assert "Products: 2 (bike, wheel); 1 with a recipe" in lines
    assert "Contracts: lanes to sign: 1; sites with max_sources: 1" in lines
    run("design works --out plan")
    sheets = openpyxl.load_workbook("plan/results.xlsx").sheetnames
    assert {"lanes", "production", "inventory"} <= set(sheets)


def test_foresight_reaches_every_command_that_optimises(run, tmp_path):
    (tmp_path / "fire").mkdir()
    written(
        tmp_path / "fire",
        sites="site,role,holding_cost|Alder,source,1|Cove,market",
        routes="from,to,cost|Alder,Cove,0",
        demand="market,shortage_cost,1,2|Cove,100,10,10",
        scenarios="scenario,probability|calm,0.5|fire,0.5",
        disruptions="scenario,site,start|fire,Alder,2",
    )
    # Without it, the stock is held in calm times too.
    for flag, cost in (("", 10), ("--foresight", 5)):
        answer = json.loads(run(f"design fire --json {flag}").stdout)
        assert answer["objective"] == pytest.approx(cost)
        run(f"sweep fire sites.holding_cost 1 --scale --out sweep{cost} {flag}")
        assert pd.read_csv(f"sweep{cost}/sweep.csv").objective[0] == pytest.approx(cost)
        run(f"design fire --export model{cost}.lp {flag}")
    assert (tmp_path / "model5.lp").read_text() != (tmp_path / "model10.lp").read_text()
    assert "--foresight does not go" in run("design fire --any-failures 1 --foresight", 2).output


@pytest.mark.parametrize(
    ("example", "path", "flags", "solve"),
    every_other(
        [
            (
                "opportunistic",
                "game",
                "--confidence 0.5 --demand-tail lower",
                lambda path: rs.games.Opportunistic.read(path).optimize(0.5, demand_tail="lower"),
            ),
            (
                "resellers",
                "game.xlsx",
                "--split central --foresight",
                lambda path: rs.games.Resellers.read(path).optimize(
                    split="central", foresight=True
                ),
            ),
            (
                "closed-loop",
                "game",
                "--risk worst-case",
                lambda path: rs.games.ClosedLoop.read(path).optimize(rs.risk.WorstCase()),
            ),
        ],
        4,
    ),
)
def test_a_game_is_recognised_from_its_tables(run, tmp_path, example, path, flags, solve):
    run(f"init {path} --example {example}")
    expected = solve(path)
    assert f"No faults in {type(expected.model).__name__}" in run(f"check {path}").stdout
    answer = json.loads(run(f"design {path} {flags} --json --out plan").stdout)
    assert answer["objective"] == pytest.approx(expected.certificate.objective)
    assert (answer["open"], answer["sense"]) == (expected.open, expected.sense)
    assert type(expected).load("plan").settings == expected.settings
    assert "Proven optimal" in (tmp_path / "plan/report.html").read_text(encoding="utf-8")
    assert "--lead-time does not go with the game" in run(f"design {path} --lead-time 1", 2).stderr
    assert "only check and design take a game" in run(f"stress {path} plan", 2).stderr


@pytest.mark.parametrize("example", ["opportunistic", "resellers", "closed-loop"])
def test_a_game_that_lacks_a_table_is_not_taken_for_a_network(run, tmp_path, example):
    run(f"init game --example {example}")
    (tmp_path / "game/parameters.csv").rename(tmp_path / "game/terms.csv")
    assert "has the tables of the game" in run("check game", 2).stderr
    run("check game --columns terms=parameters")


def test_a_network_with_a_sheet_of_parameters_stays_a_network(run, tmp_path):
    (tmp_path / "plan").mkdir()
    written(tmp_path / "plan", parameters="commission|0.2")
    assert "parameters: it is not one of the tables" in run("check plan", 2).stderr
    ignoring = "--columns parameters=ignore"
    assert "--pooled is for a game" in run(f"design plan --pooled {ignoring}", 2).stderr
