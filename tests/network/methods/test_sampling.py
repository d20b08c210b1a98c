import pytest

import robustsc as rs

pytestmark = pytest.mark.filterwarnings("ignore:.*partial loss")


def test_a_sampled_design_is_measured_against_the_truth():
    network = rs.cases.random_network(2, 4, 6, None, failure_probability=0.2)
    design = network.optimize(samples=60, seed=1)
    true_value, optimum = (
        network.evaluate(design).certificate.objective,
        network.optimize().certificate.objective,
    )
    fresh, gap = design.sampling.iloc[0], design.sampling.iloc[1]
    assert fresh.low <= true_value <= fresh.high
    assert optimum - true_value <= gap.high
    assert (
        design.scenarios.probability.tolist()
        == network.optimize(samples=60, seed=1, given=design).scenarios.probability.tolist()
    )


def test_a_time_limit_leaves_the_gap_finite_or_says_why_it_is_unknown():
    network = rs.cases.random_network(3, 8, 20, None, failure_probability=0.1)
    design = network.optimize(samples=200, time_limit=1.5)
    if design.certificate.has_plan:
        gap = design.sampling.loc["gap to the true optimum"]
        assert gap.high < float("inf") or "time limit" in gap.basis
    else:
        assert design.sampling is None
