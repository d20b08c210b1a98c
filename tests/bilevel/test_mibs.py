"""Files in the format of MibS, against a published example and enumeration."""

import itertools

import numpy as np
import pytest

from robustsc.bilevel import read_mibs, solve
from tests.mutations import mutated

# The example of Moore and Bard (1990), whose optimum is −22 at (2, 2).
MPS = """NAME example
ROWS
 N cost
 L a
 L b
 L c
 G d
COLUMNS
 x cost -1 a -25
 x b 1 c 2
 x d 2
 y cost -10 a 20
 y b 2 c -1
 y d 10
RHS
 rhs a 30 b 10
 rhs c 15 d 15
BOUNDS
 UI bnd x 10
 UI bnd y 5
ENDATA
"""
BY_INDEX = "N 1\nM 4\nLC 1\nLR 0\nLR 1\nLR 2\nLR 3\nLO 1\nOS 1\n"
BY_NAME = "N 1\nM 4\nLC y\nLR a\nLR b\nLR c\nLR d\nLO -1\nOS -1\n"
WITH_HEADINGS = (
    "@NUMVARS\n1\n@NUMCONSTRS\n4\n@VARSBEGIN\ny 1\n@VARSEND\n"
    "@CONSTRSBEGIN\na\nb\nc\nd\n@CONSTRSEND\n@NAME\nexample\n@MPS\nexample.mps\n"
)
KNAPSACK = """NAME knapsack
ROWS
 N value
 L weight
COLUMNS
 p value -4 weight 4
 q value -3 weight 3
 r value -3 weight 2
RHS
 weight 5
BOUNDS
 BV bnd p
 BV bnd q
 BV bnd r
ENDATA
"""
BLOCKING = (
    "N 3\nM 4\nLC 3\nLC 4\nLC 5\nLR 1\nLR 2\nLR 3\nLR 4\n"
    "LO -4\nLO -3\nLO -3\nOS 1\nIC 2\nIC 1\nIC 1\nIB 2\n"
)


def read(folder, mps, aux):
    for name, text in (("example.mps", mps), ("example.aux", aux)):
        (folder / name).write_text(text, encoding="utf-8")
    return read_mibs(folder / "example.mps", folder / "example.aux")


def solved(instance):
    leader, follower, variables = instance
    return solve(leader, follower, follower_variables=variables)


@pytest.mark.parametrize(
    "aux", [BY_INDEX, BY_NAME, WITH_HEADINGS], ids=["index", "name", "headings"]
)
def test_each_form_of_auxiliary_file_gives_the_published_optimum(tmp_path, aux):
    found = solved(instance := read(tmp_path, MPS, aux))
    assert (found.status, found.objective) == ("optimal", pytest.approx(-22))
    assert {v.name(): v.value.item() for v in instance[0].variables()} == {"x": 2, "y": 2}


def test_an_interdiction_instance_equals_enumeration(tmp_path):
    sets = np.array(list(itertools.product((0, 1), repeat=3)))
    right = min(
        max(y @ [4, 3, 3] for y in sets if y @ [4, 3, 2] <= 5 and not x @ y)
        for x in sets
        if x @ [2, 1, 1] <= 2
    )
    found = solved(read(tmp_path, KNAPSACK, BLOCKING))
    assert (found.objective, found.method) == (pytest.approx(right), "interdiction")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LC 1", "LC 7", "example.aux, line 3: there is no column '7'"),
        ("LR 3", "LR 2", "line 7: the row 2 is given a second time"),
        ("M 4", "M 5", "line 2: M is 5, but 4 lines give LR"),
        ("OS 1", "OS 2", "line 9: the sense must be"),
        ("LO 1", "XX 1", "line 8: 'XX' is not one of"),
        ("N 1\n", "", "example.aux: no line gives N"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, MPS, BY_INDEX.replace(old, new))


def test_damaged_files_give_a_result_or_name_themselves(tmp_path):
    refusals = []
    for seed in range(300):
        texts = [[MPS, BY_INDEX], [MPS, WITH_HEADINGS], [KNAPSACK, BLOCKING]][seed % 3]
        texts[seed % 2] = mutated(texts[seed % 2], seed)
        try:
            read(tmp_path, *texts)
        except ValueError as error:
            refusals.append(str(error))
    assert 150 < len(refusals) < 295
    assert all("example." in each for each in refusals)
