from unittest import mock

import pytest

from robustsc.decomposition.closed_form import ClosedForm
from robustsc.decomposition.lagrangian import Lagrangian
from robustsc.decomposition.nested import Nested
from robustsc.solvers.pieces import Pieces
from tests.network.shortcut_campaign import CHECKS

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")


@pytest.mark.parametrize(
    ("name", "path", "seeds"),
    [
        ("closed_form", ClosedForm, 10),
        ("lagrangian", Lagrangian, 10),
        ("batches", Pieces, 2),
        ("nested", Nested, 28),
        ("neighbours", Pieces, 2),
    ],
)
def test_a_faster_path_is_taken_and_finds_the_same_optimum(name, path, seeds):
    with mock.patch.object(path, "__init__", autospec=True, side_effect=path.__init__) as made:
        for seed in range(seeds):
            CHECKS[name](seed)
    assert made.called
