import ast
import importlib
import json
import time
from functools import partial, reduce
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import robustsc as rs
from experiments import reproduce, verdicts
from experiments.benchmark import chart, races, sections
from experiments.benchmark.baselines.closed_loop import solve_plain_loop
from experiments.benchmark.baselines.networks import plain_cvxpy
from experiments.benchmark.measuring import Measurement, Run, measure
from experiments.ledger import Ledger, claim, moves, near, status_of
from experiments.papers import golpira, qiu_wang

ROOT = Path(__file__).parents[1]
ITEMS = {
    "qiu_wang": (1, 4, 11),
    "mohammaddust": (3, 7, 22),
    "golpira": (1, 1, 5),
    "ghavamifar": (1, 2, 5),
    "ghomi_avili": (1, 2, 3),
}


def test_the_committed_ledger_has_all_60_items_and_their_files():
    entries = json.loads((ROOT / "paper_figures/ledger.json").read_text(encoding="utf-8"))
    wanted = {
        (paper, item)
        for paper, (first, tables, figures) in ITEMS.items()
        for item in [
            *(f"Table {k}" for k in range(first, tables + 1)),
            *(f"Figure {k + 1}" for k in range(figures)),
        ]
    }
    assert len(wanted) == 60
    assert wanted <= {(entry["paper"], entry["item"]) for entry in entries}
    for entry in entries:
        assert all((ROOT / "paper_figures" / file).exists() for file in entry["files"])
        counted = [check for check in entry["checks"] if check["basis"] != "ours"]
        assert (entry["status"] == "differs") == (not all(check["holds"] for check in counted))
        if entry["status"] in ("reproduced", "reconstructed"):
            assert any(check["basis"] == "independent" for check in counted)
        assert all((c["published"] is None) == (c["basis"] == "ours") for c in entry["checks"])
        assert entry["assumptions"] or entry["status"] not in ("reconstructed", "fitted")
        assert entry["note"] or entry["status"] != "differs"


def test_no_two_figures_are_the_same():
    pictures = [path.read_bytes() for path in ROOT.glob("paper_figures/*/*.png")]
    assert len(set(pictures)) == len(pictures) > 40


def test_the_readme_and_the_notebooks_say_what_the_ledger_says():
    for path, text in verdicts.pages().items():
        assert path.read_text(encoding="utf-8") == text, f"run make docs for {path.name}"


@pytest.mark.parametrize(
    ("values", "rises"),
    [([1, 2, 3], True), ([1, 1, 2], True), ([1, 3, 2], False), ([5, 5, 5.0001], False)],
)
def test_a_trend_has_no_step_against_it(values, rises):
    assert moves(values, "rises") == moves(values[::-1], "falls") == rises


def test_only_an_independent_check_confirms_a_paper():
    echo, own = claim("x", True, basis="fitted"), claim("y", False, basis="ours")
    assert status_of("reconstructed", [echo, own]) == "fitted"
    assert status_of("reconstructed", [echo, own, claim("z", True)]) == "reconstructed"
    assert status_of("reconstructed", [claim("x", False, basis="fitted")]) == "differs"


def test_a_status_follows_from_the_checks(tmp_path):
    ledger, table = Ledger("paper", tmp_path), pd.DataFrame({"a": [1]})
    for checks in ([near("x", 100, 100.05)], [near("x", 100, 100.2)], [claim("y", False)]):
        ledger.add("Table 1", "", "reproduced", table=table, checks=checks)
    assert [entry["status"] for entry in ledger.entries] == ["reproduced", "differs", "differs"]
    with pytest.raises(ValueError, match="without a check"):
        ledger.add("Table 1", "", "reproduced", table=table)


def test_a_second_run_is_the_same_and_a_failure_loses_nothing(tmp_path, monkeypatch):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    monkeypatch.setattr(qiu_wang, "run", qiu_wang.inputs)
    monkeypatch.setattr(golpira, "run", golpira.inputs)
    arguments = ["qiu_wang", "golpira", "--out", str(tmp_path), "--format", "all", "--jobs", "1"]
    assert CliRunner().invoke(reproduce.main, arguments).exit_code == 0
    first = files()
    assert {path.suffix for path in first} == {
        ".png",
        ".pdf",
        ".svg",
        ".csv",
        ".tex",
        ".json",
        ".md",
    }
    monkeypatch.setattr(golpira, "run", None)
    assert CliRunner().invoke(reproduce.main, arguments).exit_code == 1
    assert files() == first


@pytest.mark.parametrize("seed", range(3))
def test_the_closed_loop_equals_its_plain_model(seed):
    game = rs.cases.random_closed_loop(3, 2, 2, seed=seed)
    found = game.optimize(foresight=True).certificate
    assert found.objective == pytest.approx(solve_plain_loop(game), rel=2e-4)


@pytest.mark.long
def test_the_benchmark_checks_that_objectives_agree():
    ways = {
        "robustsc": races.optimize(),
        "plain": plain_cvxpy,
        "other": races.optimize(rs.risk.WorstCase()),
    }
    rows = list(
        races.results_of(
            races.Race("tiny", partial(rs.cases.random_network, 3, 4, 6, 4), ways, patience=1e4),
            1,
        )
    )
    assert [row["agrees"] for row in rows] == [True, True, False]
    assert "| tiny | plain | 1 |" in races.summary(pd.DataFrame(rows))


@pytest.mark.parametrize(("most", "seeds"), [(2, [0]), (0.5, [0, 1])])
def test_a_way_gets_seeds_until_a_cut_off_shows_it_slower(tmp_path, monkeypatch, most, seeds):
    def as_stated(run, limit):
        return Measurement(min(run.solve, limit), 1, finished=run.solve < limit)

    monkeypatch.setattr(races, "measure", as_stated)
    race = races.Race("slow", dict, {"robustsc": 1, "plain": 10}, most=most)
    table = pd.DataFrame(races.results_of(race, 2))
    assert list(table.seed[table.way == "plain"]) == seeds
    chart.save_chart(table, tmp_path / "times.svg")
    assert f"&gt; {most} s" in (tmp_path / "times.svg").read_text()


def test_a_run_is_ended_at_its_limit():
    found = measure(Run(partial(float, 600), time.sleep), limit=0.01)
    assert not found.finished


def test_every_section_of_the_benchmark_is_listed_and_has_races():
    files = {path.stem for path in Path(sections.__file__).parent.glob("[!_]*.py")}
    assert files == set(sections.SECTIONS)
    for name in files:
        assert list(importlib.import_module(f"{sections.__name__}.{name}").races())


@pytest.mark.parametrize(
    "path",
    sorted((ROOT / "experiments").rglob("*.py")),
    ids=lambda path: path.relative_to(ROOT).as_posix(),
)
def test_experiments_use_public_names_only(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("robustsc"))
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_") or node.attr in (
                "__name__",
                "_mpisppy_probability",
            )
            first, *names = ast.unparse(node).split(".")
            if first == "rs" and all(map(str.isidentifier, names)):
                owner = reduce(getattr, names[:-1], rs)
                assert names[-1] in getattr(owner, "__all__", names)
