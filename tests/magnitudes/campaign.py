"""Judge many seeded cases: `python -m tests.magnitudes.campaign networks 0 999 --cache FOLDER`.

To rebuild one case:

    case = FAMILIES["networks"](17)
    print(case.model, trial(case, "benders", case.reference()))
"""

import argparse
import hashlib
import json
import os
import sys
import threading
import time
import warnings
from collections import Counter
from pathlib import Path

from tests.magnitudes import models, networks, stages
from tests.magnitudes.judge import Reference, trial

FAMILIES = {
    "networks": networks.case,
    "failures": networks.failures_case,
    "models": models.case,
    "stages": stages.case,
}


def cached_reference(case, folder, name):
    if folder is None:
        return case.reference()
    path = folder / f"{name}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(case.reference()))
    return Reference(*json.loads(path.read_text()))


def fingerprint():
    """A change to the generators must not meet the references of the old ones."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def summary(counts):
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


def abandon(label, counts):
    print(f"{label}: HANG; go on from the next seed. So far: {summary(counts)}", flush=True)
    os._exit(2)


def parse(arguments):
    parser = argparse.ArgumentParser(description="Judge seeded cases against exact references.")
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, help="the last seed, which is included")
    parser.add_argument("--cache", type=Path, help="a folder for the references")
    parser.add_argument("--time-limit", type=float, default=10)
    parser.add_argument("--method", help="only this one of each case's methods")
    parser.add_argument("--ordinary", action="store_true", help="draw no extreme magnitudes")
    return parser.parse_args(arguments)


def main(arguments=None):
    options, counts, solves = parse(arguments), Counter(), 0
    folder = options.cache and options.cache / fingerprint()
    limit, family = options.time_limit, options.family + "-ordinary" * options.ordinary
    warnings.simplefilter("ignore")
    for seed in range(options.first, options.last + 1):
        try:
            case = FAMILIES[options.family](seed, options.ordinary)
        except Exception as error:
            print(f"{family} {seed}: exception while building: {error!r:.300}", flush=True)
            counts["exception"] += 1
            continue
        reference = cached_reference(case, folder, f"{family}-{seed}")
        for method in case.methods:
            if options.method not in (None, method):
                continue
            label, started = f"{family} {seed} {method}", time.perf_counter()
            watchdog = threading.Timer(3 * limit + 10, abandon, [f"{label} {case}", counts])
            watchdog.daemon = True
            watchdog.start()
            verdict, evidence = trial(case, method, reference, limit)
            watchdog.cancel()
            seconds, solves = time.perf_counter() - started, solves + 1
            counts[verdict] += 1
            if seconds > 1.1 * limit + 1:
                counts["overran"] += 1
                verdict += f", OVERRAN at {seconds:.1f} s"
            if verdict != "ok":
                print(f"{label}: {verdict}: {evidence}", flush=True)
    print(f"{family}: {solves} solves: {summary(counts)}")
    return int(any(name != "ok" for name in counts))


if __name__ == "__main__":
    sys.exit(main())
