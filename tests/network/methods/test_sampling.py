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
