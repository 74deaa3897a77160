"""How the benchmarks time a call, and the workloads that several of them share."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.trials import example3, example4, run

OMEGA, PREVALENCE = np.array([-0.4, 0.5, -0.5, 0, 0.85]), [0.5] * 3
THETA = np.array([-0.85, 0.4, 0.4, 0.4, 0.4, 1, 1.2, 0, -0.6, 0, 1.2, -0.6])
ROOT = Path(__file__).parents[1]


def seconds(call, repeats=3, warm_up=None):
    """Return the median time of `call`, after one warm-up call."""
    (warm_up or call)()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def per_trial(work, replicates, **options):
    """Time a whole `simulate` call. A full method's warm-up is one trial, which compiles it."""
    full = options.get("method", "q") != "q"
    call = functools.partial(run, *work, **options)
    warm_up = functools.partial(call, replicates=1) if full else None
    return seconds(lambda: call(replicates=replicates), 1 if full else 5, warm_up) / replicates


def work3():
    return *example3(), {"omega": OMEGA}


def work4():
    return *example4(), {"theta": THETA}


ALL_CORES = sorted(os.sched_getaffinity(0))


@contextlib.contextmanager
def on_cores(count):
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, ALL_CORES[-count:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def in_new_process(code):
    """Run code with empty compilation caches, and return the number that it prints last."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            "NUMBA_CACHE_DIR": cache,
        }
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=environment,
            cwd=ROOT,
            capture_output=True,
            text=True,
            check=True,
        )
    return float(done.stdout.split()[-1])
