"""The ledger's rules, and the committed report."""

import json
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from experiments import report, reproduce, verdicts
from experiments.ledger import CAUSES, Finding, Ledger, claim, moves, near, on_seeds, status_of
from experiments.papers import PAPERS, golpira, qiu_wang

ROOT = Path(__file__).parents[2]
ENTRIES = json.loads((ROOT / "paper_figures/ledger.json").read_bytes())
ITEMS = {
    "qiu_wang": (1, 4, 11),
    "mohammaddust": (3, 7, 22),
    "golpira": (1, 1, 5),
    "ghavamifar": (1, 2, 5),
    "ghomi_avili": (1, 2, 3),
}


def test_the_committed_ledger_has_all_60_items_and_their_files():
    wanted = {
        (paper, item)
        for paper, (first, tables, figures) in ITEMS.items()
        for item in [
            *(f"Table {k}" for k in range(first, tables + 1)),
            *(f"Figure {k + 1}" for k in range(figures)),
        ]
    }
    assert len(wanted) == 60
    assert wanted <= {(entry["paper"], entry["item"]) for entry in ENTRIES}
    for entry in ENTRIES:
        assert all((ROOT / "paper_figures" / file).exists() for file in entry["files"])
        counted = [check for check in entry["checks"] if check["basis"] != "ours"]
        assert (entry["status"] in CAUSES) == (not all(check["holds"] for check in counted))
        titles = {finding["title"]: finding["cause"] for finding in entry["findings"]}
        for check in entry["checks"]:
            cause = None if check["holds"] else titles.get(check["finding"], "differs")
            assert check["cause"] == cause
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


MATCHES = [near("a", 1, 1), near("b", 2, 2)]
WRONG = near("x", 100, 90)


@pytest.mark.parametrize(
    ("finding", "witness", "cause"),
    [
        (Finding("explained", "", "", ["one"], MATCHES), near("x", 100, 100), "explained"),
        (Finding("explained", "", "", ["one"], MATCHES), near("x", 100, 95), "differs"),
        (Finding("explained", "", "", ["one"], MATCHES), None, "differs"),
        (Finding("explained", "", "", ["one", "two"], MATCHES), near("x", 100, 100), "differs"),
        (Finding("explained", "", "", ["one"], [*MATCHES, WRONG]), near("x", 100, 100), "differs"),
        (Finding("refuted", "", "", evidence=[claim("proof", True)]), None, "refuted"),
        (Finding("refuted", "", "", evidence=[claim("proof", False)]), None, "differs"),
        (Finding("refuted", "", ""), None, "differs"),
        (Finding("untestable", "", "", ["demand"]), near("x", 100, 100), "untestable"),
        (Finding("untestable", "", "", ["demand"]), None, "differs"),
        (Finding("untestable", "", ""), near("x", 100, 100), "differs"),
    ],
)
def test_a_cause_must_be_earned(finding, witness, cause):
    assert WRONG.because(finding, witness).cause == cause
    assert near("x", 100, 100).because(finding, witness).cause is None


def test_a_witness_is_of_the_same_claim():
    withheld = Finding("untestable", "", "", ["data"])
    assert on_seeds("x", [True, False]).because(withheld).cause == "untestable"
    assert on_seeds("x", [False, False]).because(withheld).cause == "differs"
    with pytest.raises(ValueError, match="another number"):
        WRONG.because(withheld, near("x", 90, 90))


def test_an_item_takes_the_first_of_its_causes():
    checks = [
        WRONG.because(Finding(cause, "", "", ["one"], MATCHES), near("x", 100, 100))
        for cause in ("explained", "refuted", "untestable")
    ]
    statuses = [status_of("reproduced", [WRONG, *checks][k:][::-1]) for k in range(4)]
    assert statuses == ["differs", "explained", "refuted", "untestable"]


def test_the_17_numbers_come_out_with_the_corrected_ones_beside_them():
    checks = [
        c for e in report.of_paper(ENTRIES, "qiu_wang") for c in e["checks"] if c["tolerance"]
    ]
    profits = {c["published"]: c for c in checks if c["published"] > 1e5}
    assert len(profits) == 17
    for published, check in profits.items():
        assert check["witness"] == pytest.approx(published, rel=2e-4)
        assert check["ours"] > 1.08 * published


def test_the_committed_report_is_that_of_the_ledger():
    for name, text in report.pages(ENTRIES, PAPERS).items():
        assert (ROOT / "paper_figures" / name).read_text(encoding="utf-8") == text


def test_a_ledger_from_before_causes_is_still_summed_up():
    check = {"what": "x", "published": "yes", "ours": "no", "tolerance": None, "holds": False}
    entry = {"paper": "golpira", "item": "Figure 3", "status": "differs", "checks": [check]}
    assert report.totals([entry]).count("and 1 differ") == 2
