from dataclasses import replace
from unittest import mock

import pandas as pd
import pytest

import robustsc as rs
from experiments.benchmark import shapes
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.decomposition.benders.root_node import RootNode
from robustsc.decomposition.multistage import nested_benders
from robustsc.decomposition.multistage.nested_benders import NestedBenders
from robustsc.network.facility_location.closed_form_cuts import ClosedFormCuts
from robustsc.network.facility_location.lagrangian import LagrangianSearch
from robustsc.network.methods import multistage
from robustsc.network.methods.extensive_form import ExtensiveForm
from robustsc.network.result.solution import Solution
from robustsc.solvers.lp.gub_simplex.batch_solver import GubSimplex
from robustsc.solvers.lp.piecewise_linear import PiecewiseLinearLP
from robustsc.solvers.mip import lazy_linking_rows
from robustsc.solvers.mip.lazy_linking_rows import LazyLinkingRows
from tests.marks import long
from tests.network.shortcut_campaign import CHECKS
from tests.paths import taking

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")


@pytest.mark.parametrize(
    ("name", "path", "seeds"),
    [
        ("closed_form", ClosedFormCuts, 10),
        ("lagrangian", LagrangianSearch, 10),
        ("batches", PiecewiseLinearLP, 2),
        ("nested", NestedBenders, 7),
        long("nested", NestedBenders, 28),
        ("neighbours", PiecewiseLinearLP, 2),
        ("links", LazyLinkingRows, 10),
        ("own_simplex", GubSimplex, 2),
        long("own_simplex", GubSimplex, 6),
    ],
)
def test_a_faster_path_is_taken_and_finds_the_same_optimum(name, path, seeds):
    with mock.patch.object(path, "__init__", autospec=True, side_effect=path.__init__) as made:
        for seed in range(seeds):
            CHECKS[name](seed)
    assert made.called


@pytest.mark.long
def test_scenarios_that_part_late_share_a_branch():
    shapes_seen = []

    def subtrees(*arguments, found=multistage._subtrees):
        shapes_seen.append((together := found(*arguments)).shape)
        return together

    with mock.patch.object(multistage, "_subtrees", subtrees):
        for seed in range(14):
            CHECKS["subtrees"](seed)
    assert any(groups < scenarios for scenarios, groups in shapes_seen)


def test_a_tree_tries_the_design_of_its_likeliest_scenario_and_goes_on_to_the_optimum():
    network, guesses = shapes.factory(0, size=0.25), []

    def guess(*arguments, found=multistage._for_likeliest):
        guesses.append(found(*arguments))
        return guesses[-1]

    # The trunk alone then gives most cuts, as it does in a large tree.
    with (
        mock.patch.multiple(multistage, _for_likeliest=guess, FEWEST_FOR_NESTING=0),
        mock.patch.object(nested_benders, "_TRUNKS", 1),
    ):
        found = network.optimize(method="benders").certificate
    assert [each is not None for each in guesses] == [True]
    assert found.status == "optimal"
    expected = network.optimize(method="extensive").certificate.objective
    assert found.objective == pytest.approx(expected, rel=2e-4)


def test_auto_turns_to_benders_where_the_extensive_form_gives_up():
    network = rs.cases.gear_pin()
    expected = network.optimize(method="extensive").certificate
    nothing = Solution(replace(expected, status="no_solution", objective=None, gap=None))
    with mock.patch.object(ExtensiveForm, "solve", return_value=nothing) as extensive:
        found = network.optimize().certificate
    assert extensive.called
    assert (found.status, found.method) == ("optimal", "benders")
    assert found.objective == pytest.approx(expected.objective, rel=2e-4)


def test_a_stale_pool_is_renewed_at_a_fractional_node():
    with mock.patch.object(
        Oracle, "generate_cuts", autospec=True, side_effect=Oracle.generate_cuts
    ) as learn:
        for seed in range(2):
            CHECKS["stale_pool"](seed)
    designs = [
        (c.args[0].first, c.kwargs["design"]) for c in learn.call_args_list if "design" in c.kwargs
    ]
    assert any(abs(x - x.round())[first.integer].max() > 0.01 for first, x in designs)


@pytest.fixture(scope="module")
def contracts():
    network = shapes.contracts(1, size=0.25)
    return network, network.optimize(method="extensive", gap=1e-6).certificate.objective


@pytest.mark.parametrize("nodes", [3, 10_000])
def test_deferred_links_give_the_optimum_whoever_finishes_the_search(contracts, nodes):
    network, right = contracts
    solver = mock.patch.object(lazy_linking_rows, "Highs", side_effect=lazy_linking_rows.Highs)
    with (
        taking("links"),
        mock.patch.object(lazy_linking_rows, "_MOST_NODES", nodes),
        solver as asked,
    ):
        found = network.optimize(gap=1e-6).certificate
    assert (found.status, found.method, asked.called) == ("optimal", "branch and cut", nodes == 3)
    assert found.objective == pytest.approx(right, rel=3e-6)


def test_an_optimum_of_zero_closes_the_tree_of_deferred_links(contracts):
    network = contracts[0].replace(demand=contracts[0].demand.assign(price=1, shortage_cost=0))
    with (
        taking("links"),
        mock.patch.object(
            lazy_linking_rows, "Highs", side_effect=lazy_linking_rows.Highs
        ) as solver,
    ):
        found = network.optimize().certificate
    assert (found.status, found.objective, solver.called) == ("optimal", pytest.approx(0), False)


@pytest.mark.parametrize(("name", "gap"), [("_descend", 0.02), ("try_near", 1e-4)])
def test_the_search_for_a_plan_narrows_no_bound_of_the_tree(contracts, name, gap):
    network, right = contracts
    descent = mock.patch.object(RootNode, name, autospec=True, side_effect=getattr(RootNode, name))
    with taking("large benders") as method, descent as made:
        design = network.optimize(method=method, gap=gap)
    assert made.called
    assert (
        design.history.bound.max() <= right * (1 + 1e-6) <= 1.00001 * design.certificate.objective
    )


def test_a_time_limit_that_the_root_would_outlast_sends_contracts_to_benders():
    assert shapes.contracts(0).optimize(time_limit=1).certificate.method == "benders"


@pytest.mark.parametrize("chance", [0, 1e-12])
def test_the_lagrangian_gives_a_scenario_that_hardly_counts_its_best_flows(chance):
    sources = [{"site": s, "role": "source", "capacity": 8, "fixed_cost": 1} for s in "AB"]
    design = rs.Network(
        [*sources, {"site": "M", "role": "market"}],
        {"origin": ["A", "B"], "destination": "M", "unit_cost": [1, 2]},
        [{"market": "M", "mean": 10, "shortage_cost": 9}],
        scenarios={"scenario": ["calm", "rare"], "probability": [1 - chance, chance]},
        disruptions=[{"scenario": "rare", "site": "A"}],
    ).optimize(method="benders")
    assert design.certificate.method == "lagrangian"
    assert list(design.scenarios.value) == pytest.approx([14, 36])


@pytest.mark.parametrize("risk", [None, rs.risk.WorstCase()])
def test_the_closed_form_pays_for_the_stock_that_a_design_holds(risk):
    network = rs.Network(
        {"site": ["A", "H", "M"], "role": ["source", "hub", "market"]},
        [{"origin": "A", "via": "H", "destination": "M", "unit_cost": 1}],
        [{"market": "M", "mean": 10, "shortage_cost": 9}],
        stocks=[{"stock": "K", "hub": "H", "holding_cost": 2}],
        scenarios={"scenario": ["calm", "down"], "probability": 0.5},
        disruptions=[{"scenario": "down", "site": "A"}],
    )
    given = pd.DataFrame({"site": ["K"], "capacity": [10]})
    found = network.evaluate(given, risk, method="benders").certificate
    assert (found.status, found.bound) == ("optimal", pytest.approx(30 if risk else 20))
