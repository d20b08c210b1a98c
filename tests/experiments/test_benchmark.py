import ast
import importlib
import time
from functools import partial, reduce
from pathlib import Path

import pandas as pd
import pytest

import robustsc as rs
from experiments.benchmark import chart, races, sections
from experiments.benchmark.baselines.networks import plain_cvxpy
from experiments.benchmark.measuring import Measurement, Run, measure

ROOT = Path(__file__).parents[2]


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


def test_every_section_of_the_benchmark_is_listed_and_has_races(monkeypatch):
    monkeypatch.setenv("ROBUSTSC_REFERENCE", "anywhere")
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
