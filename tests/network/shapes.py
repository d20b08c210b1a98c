"""Networks of real shapes, set against a plain model that shares no code with robustsc.

    python -m tests.network.shapes factory 0 50 [FOLDER]

solves the seeds 0 to 49, and keeps the plain optima in FOLDER for the next run.
ROBUSTSC_REFERENCE names the folder that holds the shapes and that model.
"""

import importlib.util
import os
import sys
import tempfile
from pathlib import Path

from joblib import Memory

import robustsc as rs

GAP = 1e-6


def disagreements(reference, shape, seed, scale=0.25, cache=None):
    """Under the expectation and CVaR, by both methods."""
    generate = _module(reference / "shapes/generate.py")
    plain_optimum = Memory(cache, verbose=0).cache(_plain_optimum, ignore=["reference", "folder"])
    found = []
    with tempfile.TemporaryDirectory() as place:
        folder = generate.write(shape, scale, seed, Path(place))
        network = rs.Network.read(folder)
        for confidence in (0, 0.8):
            tables = {path.name: path.read_bytes() for path in folder.iterdir()}
            right = plain_optimum(reference, folder, tables, confidence)
            assert right["status"] == "optimal"
            risk = rs.risk.CVaR(confidence) if confidence else None
            for method in ("extensive", "benders"):
                ours = network.optimize(risk, method=method, gap=GAP).certificate
                error = abs(ours.objective / right["objective"] - 1) if ours.has_plan else 1
                if ours.status != "optimal" or error > 3 * GAP:
                    found.append(f"{method}, {risk}: {ours}, not {right['objective']}")
    return found


def _plain_optimum(reference, folder, tables, confidence):
    """`tables` is what `folder` holds, by which a cache knows the network."""
    return _module(reference / "shapes/plain.py").PlainModel(folder).solve(confidence, gap=GAP)


def _module(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


if __name__ == "__main__":
    shape, seeds, failed = sys.argv[1], range(*map(int, sys.argv[2:4])), 0
    reference, cache = Path(os.environ["ROBUSTSC_REFERENCE"]), (*sys.argv, None)[4]
    for seed in seeds:
        wrong = disagreements(reference, shape, seed, cache=cache)
        failed += bool(wrong)
        print(shape, seed, *(wrong or ["agrees"]), flush=True)
    print(f"{len(seeds) - failed} of {len(seeds)} seeds agree")
    sys.exit(bool(failed))
