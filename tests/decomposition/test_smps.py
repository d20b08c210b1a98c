"""SMPS files, against the same models written by hand and against published optima."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from experiments.benchmark.sections import libraries
from robustsc.decomposition import benders, read_smps
from tests.mutations import mutated

# Stock is bought at 2 and a shed is rented at 5. Demand is met from stock at 1, or rushed at 7.
CORE = """NAME shop
ROWS
 N cost
 L room
 L held
 G met
COLUMNS
 M1 'MARKER' 'INTORG'
 shed cost 5 room -20
 M2 'MARKER' 'INTEND'
 stock cost 2 room 1
 stock held -1
 sent cost 1 held 1
 sent met 1
 rush cost 7 met 1
RHS
 rhs met 10 cost -3
RANGES
 rng room 12
BOUNDS
 UP bnd rush 50
ENDATA
"""
TIME = "TIME shop\nPERIODS\n shed room now\n sent held later\nENDATA\n"
EXPLICIT = """TIME shop
PERIODS EXPLICIT
 now
 later
ROWS
 room now
 held later
 met later
COLUMNS
 shed now
 stock now
 sent later
 rush later
ENDATA
"""
INDEPENDENT = """INDEP DISCRETE
 rhs met 4 later 0.25
 rhs met 12 later 0.75
 rush cost 6 0.5
 rush cost 9 0.5
 sent met 1 0.5
 sent met 0.8 0.5
"""
BLOCKS = """BLOCKS DISCRETE
 BL market later 0.5
 RHS met 4
 stock held -0.9
 BL market later 0.5
 RHS met 15
 BL courier later 0.3
 UP bnd rush 2
 BL courier later 0.7
 UP bnd rush 30
"""
SCENARIOS = """SCENARIOS DISCRETE ADD
 SC calm 'ROOT' 0.5 now
 SC busy calm 0.3 later
 rhs met 8
 SC dear busy 0.2 later
 rush cost 3
"""
CASES = {
    INDEPENDENT: [
        (p / 4, {"demand": demand, "rush": rush, "arrives": arrives})
        for (demand, p), rush, arrives in itertools.product(
            [(4, 0.25), (12, 0.75)], (6, 9), (1, 0.8)
        )
    ],
    BLOCKS: [
        (p / 2, {"demand": demand, "keeps": 0.9, "most": most})
        for demand, (most, p) in itertools.product((4, 15), [(2, 0.3), (30, 0.7)])
    ],
    SCENARIOS: [(0.5, {}), (0.3, {"demand": 18}), (0.2, {"demand": 18, "rush": 10})],
}


def written(folder, stochastic, core=CORE, time=TIME):
    texts = {"cor": core, "tim": time, "sto": f"STOCH shop\n{stochastic}ENDATA\n"}
    for suffix, text in texts.items():
        (folder / f"shop.{suffix}").write_text(text, encoding="utf-8")
    return folder / "shop.cor"


def by_hand(cases):
    shed, stock = cp.Variable(boolean=True), cp.Variable(nonneg=True)
    total, rows = 3 + 5 * shed + 2 * stock, [stock <= 20 * shed, stock >= 20 * shed - 12]
    for probability, changes in cases:
        case = {"demand": 10, "rush": 7, "arrives": 1, "keeps": 1, "most": 50} | changes
        sent, rush = cp.Variable(nonneg=True), cp.Variable(bounds=[0, case["most"]])
        rows += [sent <= case["keeps"] * stock, case["arrives"] * sent + rush >= case["demand"]]
        total += probability * (sent + case["rush"] * rush)
    return cp.Problem(cp.Minimize(total), rows).solve(solver=cp.HIGHS)


@pytest.mark.parametrize("time", [TIME, EXPLICIT], ids=["implicit", "explicit"])
@pytest.mark.parametrize("stochastic", CASES, ids=lambda text: text.split()[0])
def test_each_kind_of_section_gives_the_model_that_it_describes(tmp_path, stochastic, time):
    model = read_smps(written(tmp_path, stochastic, time=time))
    assert sorted(model[3]) == pytest.approx(sorted(p for p, _ in CASES[stochastic]))
    assert benders(*model).certificate.objective == pytest.approx(
        by_hand(CASES[stochastic]), rel=1e-4
    )


def test_a_file_saved_on_windows_or_maximising_is_the_same_model(tmp_path):
    core = (
        CORE.replace("cost 5", "cost -5")
        .replace("cost 2", "cost -2")
        .replace("cost 1", "cost -1D0")
    )
    core = core.replace("cost 7", "cost -7").replace("cost -3", "cost 3")
    core = "\ufeff* Größe\n" + core.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace("\n", "\r\n")
    found = benders(*read_smps(written(tmp_path, BLOCKS, core))).certificate
    assert found.objective == pytest.approx(-by_hand(CASES[BLOCKS]), rel=1e-4)


@pytest.mark.parametrize(
    ("section", "mean", "deviation"),
    [
        ("INDEP NORMAL\n rhs met 12 4\n", 12, 2),
        ("INDEP UNIFORM\n rhs met 3 9\n", 6, 3**0.5),
        ("INDEP NORMAL MULTIPLY\n rhs met 1 0.01\n", 10, 1),
        ("INDEP\n rhs met 0 0.2\n rhs met 10 0.8\n", 8, 4),
    ],
)
def test_samples_follow_the_distribution_and_the_seed(tmp_path, section, mean, deviation):
    core = written(tmp_path, section)
    draws, again, other = (
        next(iter(read_smps(core, 4000, seed)[2].values())) for seed in (1, 1, 2)
    )
    assert (draws.mean(), draws.std()) == pytest.approx((mean, deviation), rel=0.04)
    assert (draws == again).all()
    assert (draws != other).any()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("RANGES", "QUADOBJ", "shop.cor, line 18: the section 'QUADOBJ'"),
        (" sent met 1\n r", " sent meet 1\n r", "shop.cor, line 14: there is no row 'meet'"),
        ("cost 7", "cost seven", "shop.cor, line 15: 'seven' is not a number"),
        ("UP bnd rush 50", "SC bnd rush 50", "shop.cor, line 21: a bound's type"),
        ("UP bnd rush 50", "UP bnd rush -5", "shop.cor, line 21: nothing lies between"),
        ("rush 50\nENDATA", "rush 50", "shop.cor, line 21: the file ends without ENDATA"),
        (
            "held later\n",
            "held later\n rush met last\n",
            "shop.tim, line 5: this is a third period",
        ),
        ("sent held later", "stock held later", "shop.tim, line 4: the column 'stock' comes later"),
        ("INDEP DISCRETE", "INDEP GAMMA", "shop.sto, line 2: INDEP may be"),
        ("INDEP DISCRETE", "NODES", "shop.sto, line 2: expected the section"),
        ("later 0.75", "later 0.7", "shop.sto, line 4: the probabilities .* sum to 0.95"),
        ("rhs met 4", "rhs room 4", "shop.sto, line 3: the row 'room' of the first stage"),
        ("rush cost 6", "rust cost 6", "shop.sto, line 5: there is no column"),
        ("0.8 0.5\n", "0.8 0.5\nINDEP NORMAL\n sent cost 1 1\n", "line 10: .* give samples="),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(tmp_path, old, new, message):
    core, time, stochastic = (each.replace(old, new) for each in (CORE, TIME, INDEPENDENT))
    with pytest.raises(ValueError, match=message):
        read_smps(written(tmp_path, stochastic, core, time))


def test_damaged_files_give_a_result_or_name_themselves(tmp_path):
    refusals = []
    for seed in range(300):
        texts = [list(CASES)[seed % 3], CORE, (TIME, EXPLICIT)[seed % 2]]
        which = seed // 6 % 3
        texts[which] = mutated(texts[which], seed) + "\n"
        try:
            model = read_smps(written(tmp_path, *texts))
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert seed % 10 or benders(*model).certificate.status != "no_solution"
    assert 150 < len(refusals) < 295
    assert all("shop." in each for each in refusals)


@pytest.mark.parametrize("name", ["pgp2", "pltexpA2_16", "sslp_15_45_5"])
def test_library_instances_have_their_published_optima(reference, name):
    found = benders(*read_smps(reference / f"reference/public/smps/{name}.cor")).certificate
    assert found.status == "optimal"
    assert found.objective == pytest.approx(libraries.LISTED[name], rel=1e-4)


def test_instances_too_large_to_list_are_sampled(reference):
    folder = reference / "reference/public/smps"
    with pytest.raises(ValueError, match=r"about 1e82 scenarios.*give samples="):
        read_smps(folder / "storm.cor")
    with pytest.warns(UserWarning, match="lands3.sto, line 102: this last probability is 0"):
        model = read_smps(folder / "lands3.cor", samples=2000)
    assert rs.decomposition.benders(*model).certificate.objective == pytest.approx(225.62, rel=0.02)
    assert np.allclose(model[3], 1 / 2000)
