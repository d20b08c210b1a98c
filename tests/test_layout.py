"""The rules of the source tree that the import linter cannot state."""

import ast
from collections import Counter
from pathlib import Path

import robustsc as rs

FILES = sorted(Path(rs.__file__).parent.rglob("*.py"))
# Users always write these with their module, as in `rs.sets.Box` and `rs.ambiguity.Box`.
PUBLIC_NAMESAKES = {"Box", "Ellipsoid", "Moments", "Normal", "WorstCase"}


def classes():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in FILES)
    return [node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]


def test_no_two_classes_share_a_name():
    counts = Counter(each.name.lstrip("_") for each in classes())
    assert {name for name, count in counts.items() if count > 1} == PUBLIC_NAMESAKES


def test_no_folder_has_more_than_twenty_files():
    assert max(Counter(path.parent for path in FILES).values()) <= 20


def test_the_function_benders_is_not_hidden_by_its_folder():
    from robustsc.decomposition.benders.cut_pool import CutPool  # noqa: F401

    assert callable(rs.decomposition.benders)
