import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import robustsc as rs
from robustsc.cli import main
from robustsc.network.data.tables import structure_of


def with_a_rare_failure(periods=(None,)):
    """Without the backup, Main's failure costs 5,000 on average, and the backup costs 100."""
    spots = [{"site": f"Spot {k}", "failure_probability": 0.3, "capacity": 0.01} for k in range(11)]
    sources = [{"site": "Main", "failure_probability": 5e-4}, {"site": "Backup", "fixed_cost": 100}]
    return rs.Network(
        [
            *(each | {"role": "source"} for each in sources + spots),
            {"site": "Shop", "role": "market"},
        ],
        [
            {"origin": each["site"], "destination": "Shop", "unit_cost": 1}
            for each in sources + spots
        ],
        [{"market": "Shop", "mean": 100, "shortage_cost": 1e5, "period": t} for t in periods],
    )


def test_a_sampled_design_is_measured_against_the_truth(tmp_path):
    network = rs.cases.random_network(2, 4, 6, None, failure_probability=0.2)
    design = network.optimize(samples=30, seed=1)
    found, optimum = design.certificate, network.optimize().certificate.objective
    assert found.status == "estimated" and found.has_plan
    assert found.interval[0] <= network.evaluate(design).certificate.objective <= found.interval[1]
    assert optimum <= found.bound
    design.save(tmp_path / "design.json")
    assert rs.Design.load(tmp_path).certificate == found


@pytest.mark.parametrize("periods", [(None,), (1, 2, 3)])
def test_a_sample_has_each_events_chance_and_every_single_failure_at_its_own(periods):
    failures = structure_of(with_a_rare_failure(periods)).failures
    sample = failures.sample(50, np.random.default_rng(0), repeats=200)
    scenarios = sample.scenarios
    assert scenarios.probability @ (1 - scenarios.share[:, 0]) == pytest.approx(5e-4)
    assert scenarios.probability @ (1 - scenarios.share[:, 2:-1]) == pytest.approx(0.3, abs=0.02)
    alone = ((scenarios.share == 0).sum(axis=1) == 1) & (scenarios.share[:, 0] == 0)
    assert sample.weights[:, alone] == pytest.approx(5e-4 * 0.7**11 / len(periods))


def test_no_rare_failure_is_missed_and_every_study_says_that_it_is_estimated(tmp_path):
    network = with_a_rare_failure()
    network.write(tmp_path / "net")
    run = CliRunner().invoke(main, ["design", str(tmp_path / "net"), "--samples", "20", "--json"])
    found = json.loads(run.stdout)
    assert (found["status"], found["interval"]) == ("estimated", pytest.approx([200, 200]))
    assert "Backup" in found["open"]
    swept = rs.network.sweep(network, "sites.fixed_cost[Backup]", [1e4], samples=20)
    assert swept.status[0] == "estimated"
    assert swept.objective[0] == pytest.approx(5096, rel=1e-3)
    assert swept.low[0] <= swept.objective[0] <= swept.high[0] < 5500
    with pytest.raises(ValueError, match="draws would miss the worst"):
        network.optimize(rs.risk.WorstCase())
    with pytest.raises(ValueError, match="cannot be found from a sample"):
        rs.network.least_regret(network)


def with_two_main_sources(spots, shortage_cost=1e6):
    """Demand goes unmet only if both fail, and the backup is not open."""
    sources = [{"site": name, "failure_probability": 0.002} for name in "AB"]
    sources += [{"site": "Backup", "fixed_cost": 100}]
    sources += [
        {"site": f"Spot {k}", "failure_probability": 0.05, "capacity": 0.01} for k in range(spots)
    ]
    return rs.Network(
        [*(each | {"role": "source"} for each in sources), {"site": "Shop", "role": "market"}],
        [{"origin": each["site"], "destination": "Shop", "unit_cost": 1} for each in sources],
        [{"market": "Shop", "mean": 100, "shortage_cost": shortage_cost}],
    )


@pytest.mark.parametrize("spots", [24])
def test_a_rare_pair_of_failures_is_not_missed(spots, tmp_path):
    network = with_two_main_sources(spots)
    true = 100 + 0.002**2 * (100 - 0.0095 * spots) * (1e6 - 1)
    assert network.evaluate([], samples=200).certificate.objective == pytest.approx(true, rel=1e-3)
    design = network.optimize(samples=200)
    assert "Backup" in design.open
    design.to_excel(tmp_path / "results.xlsx")
    summary = pd.read_excel(tmp_path / "results.xlsx", index_col="item", engine="openpyxl").value
    assert [summary["low"], summary["high"]] == pytest.approx([200, 200])


def test_an_interval_allows_for_a_disaster_that_no_draw_showed():
    network = with_two_main_sources(20)
    assert network.evaluate([], samples=4).certificate.interval[1] > 499


def test_required_demand_is_met_in_the_scenarios_that_were_not_drawn_too():
    assert "Backup" in with_two_main_sources(20, None).optimize(samples=4).open


@pytest.mark.long
def test_a_comparison_values_every_design_on_the_same_draws():
    table = rs.network.compare(with_two_main_sources(10, 1e3), samples=10).table
    assert table.open.nunique() == 1
    assert table.risk_adjusted.to_numpy() == pytest.approx(table.risk_adjusted.iloc[0], rel=1e-6)


@pytest.mark.long
def test_a_sample_takes_floors_on_regret_and_only_sets_that_keep_to_its_scenarios():
    network = with_two_main_sources(1, 10)
    found = rs.network.p_robust(network, 0.0, samples=4).certificate
    assert found.status == "estimated"
    with pytest.raises(ValueError, match="Use ChiSquared"):
        network.optimize(ambiguity=rs.ambiguity.Box(0.02), samples=4)


def test_an_export_has_the_sample_that_was_asked_for(tmp_path):
    network = with_two_main_sources(10)
    for samples in (4, 100):
        network.export(tmp_path / f"{samples}.lp", samples=samples)
    assert (tmp_path / "100.lp").stat().st_size > 2 * (tmp_path / "4.lp").stat().st_size


def test_a_time_limit_leaves_the_gap_finite_or_says_why_it_is_unknown():
    network = rs.cases.random_network(3, 8, 20, None, failure_probability=0.1)
    design = network.optimize(samples=200, time_limit=1.5)
    if design.certificate.has_plan:
        gap = design.sampling.loc["gap to the true optimum"]
        assert gap.high < float("inf") or "time" in gap.basis
    else:
        assert not len(design.sampling)
