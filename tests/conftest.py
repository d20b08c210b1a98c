import gc
import os
import signal
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings

matplotlib.use("Agg")

settings.register_profile(
    "quick",
    max_examples=5,
    deadline=None,
    derandomize=True,
    suppress_health_check=HealthCheck,
    # The examples are seeds, and a smaller seed is no simpler.
    phases=[Phase.explicit, Phase.generate],
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=400)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_collection_finish():
    """The modules and tests last to the end, so the garbage collector need not visit them."""
    gc.freeze()


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's benchmark data, which is not ours to distribute."""
    folder = os.environ.get("ROBUSTSC_REFERENCE")
    if not folder:
        pytest.skip("ROBUSTSC_REFERENCE does not name a folder of benchmark data")
    return Path(folder)


@pytest.fixture(autouse=True, scope="session")
def _heed_ctrl_c():
    """A shell's background job ignores it, which the tests that press it must not inherit."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
