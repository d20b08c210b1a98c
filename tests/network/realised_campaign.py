"""Networks with uncertain demand or sampled failures, set against simulation and enumeration.

    python -m tests.network.realised_campaign simulation,methods 0 50
    python -m tests.network.realised_campaign coverage 0 1

`coverage` takes a hundred samples of the network with that seed.
"""

import numpy as np
import pytest
from scipy import stats

import robustsc as rs
from tests.network.plan_campaign import run

DRAWS = 200_000


def drawn(seed):
    """A network with several kinds of demand, each as scipy states it, and a confidence."""
    rng = np.random.default_rng(seed)
    base = rs.cases.random_network(2, 2, rng.integers(1, 6), rng.integers(1, 6), seed=seed)
    rows, demands = base.demand.to_dict("records"), {}
    for row in rows:
        mean, spread = row["mean"], rng.uniform(0.05, 0.24)
        kind, sd = rng.choice(["normal", "uniform", "gamma", "lognormal"]), spread * mean
        log_sd = np.sqrt(np.log1p(spread**2))
        row |= {"distribution": kind, "sd": sd, "shortage_cost": rng.choice([0, 10, 300])}
        row["salvage"] = rng.choice([0, -5])
        if kind == "uniform":
            row |= {"mean": None, "sd": None, "low": mean - 3 * sd, "high": mean + 3 * sd}
        demands[row["market"]] = {
            "normal": stats.norm(mean, sd),
            "uniform": stats.uniform(mean - 3 * sd, 6 * sd),
            "gamma": stats.gamma(spread**-2, scale=sd * spread),
            "lognormal": stats.lognorm(log_sd, scale=mean * np.exp(-(log_sd**2) / 2)),
        }[kind]
    sites = base.sites.assign(fixed_cost=base.sites.fixed_cost / 4)
    return base.replace(sites=sites, demand=rows), demands, rng.choice([0.5, 0.8, 0.95])


def check_simulation(seed):
    """The certified CVaR is that of the design's own tables, within four standard errors."""
    (network, demands, confidence), rng = drawn(seed), np.random.default_rng(seed)
    design, terms = network.optimize(rs.risk.CVaR(confidence)), network.demand.set_index("market")
    assert design.certificate.status == "optimal", design.certificate
    table = design.scenarios
    row = rng.choice(len(table), DRAWS, p=table.probability)
    profit = -(table.flow_cost + table.fixed_cost + table.capacity_cost).to_numpy()[row]
    for market, own in design.markets.groupby("market"):
        shipped, own = own.shipped.to_numpy()[row], terms.loc[market]
        wanted = demands[market].rvs(DRAWS, random_state=rng) * design.sites.open[market]
        sold = np.minimum(shipped, wanted)
        profit += own.price * sold + own.salvage * (shipped - sold)
        profit -= own.shortage_cost * (wanted - sold)
    threshold = np.quantile(profit, 1 - confidence)
    utility = threshold - (threshold - profit).clip(min=0) / (1 - confidence)
    found = design.certificate.objective
    assert found == pytest.approx(utility.mean(), abs=4 * stats.sem(utility) + 1e-4 * abs(found))


def check_methods(seed):
    network, _, confidence = drawn(seed)
    measure = rs.risk.MeanCVaR(confidence, 1 - seed % 2 / 2)
    one, other = (network.optimize(measure, method=m).certificate for m in ("extensive", "benders"))
    assert one.status == other.status == "optimal", f"{one}, but {other}"
    assert one.objective == pytest.approx(other.objective, rel=2e-4, abs=1e-3)


def check_coverage(seed):
    """Of a hundred intervals, about 95 hold the value that listing every scenario gives."""
    network = rs.cases.random_network(2, 6, 5, None, failure_probability=0.15, seed=seed)
    measure, truths, held = rs.risk.CVaR(0.6) if seed % 2 else None, {}, 0
    for sample in range(100):
        design = network.optimize(measure, samples=60, seed=sample)
        if (key := tuple(design.open)) not in truths:
            truths[key] = network.evaluate(design, measure).certificate.objective
        low, high = design.certificate.interval
        assert low < high, "the design does nothing, so no draw matters"
        held += low <= truths[key] <= high
    print(f"{held} of 100 intervals hold the true value")
    assert 89 <= held <= 99


CHECKS = {name[6:]: check for name, check in dict(globals()).items() if name.startswith("check_")}

if __name__ == "__main__":
    run(CHECKS)
