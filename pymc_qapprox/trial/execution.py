"""Runs jobs batch by batch. The numbers never depend on where or in what order a batch runs."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from threadpoolctl import ThreadpoolController

from pymc_qapprox.trial.job import Job, Runner, Workshop
from pymc_qapprox.trial.outcome import Outcome
from pymc_qapprox.trial.tally import Tally

_WORTH_THREADS = 0.25
"""Seconds of work left in a job, past which its batches are spread over the cores."""
_WORTH_A_BAR = 1.0


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """The matrices are small, so BLAS threads only contend, and they would change the rounding."""
    return _libraries().limit(limits=1, user_api="blas")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def progress(total: int, label: str, enabled: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished replicates. A bar appears if the run is not brief."""
    start, done, bar = time.perf_counter(), 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        if (
            bar is None
            and enabled
            and (label == "mcmc" or time.perf_counter() - start > _WORTH_A_BAR)
        ):
            columns = (TextColumn(label), BarColumn(), MofNCompleteColumn(), TextColumn("trials,"))
            bar = Progress(
                *columns, TimeRemainingColumn(), TextColumn("left"), console=Console(stderr=True)
            )
            bar.start()
            bar.add_task(label, total=total)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def run_jobs(
    jobs: Sequence[Job],
    *,
    executor: Any = None,
    checkpoint: Any = None,
    progressbar: bool = True,
    workshop: Workshop | None = None,
) -> list[Outcome]:
    """Run jobs and return their outcomes in order. Pass one `workshop` to several calls to share work."""
    workshop, outcomes = workshop or Workshop(), []
    total = sum(job.replicates for job in jobs)
    with one_blas_thread():
        for job in jobs[:256]:
            workshop.population(job)  # a misspelled scenario should not wait for the runs before it
        with progress(total, jobs[0].method, progressbar) as advance:
            for job in jobs:
                start = time.perf_counter()
                runner, tallies = workshop.prepare(job), []
                for tally in _batches(runner, executor != "serial"):
                    tallies.append(tally)
                    advance(tally.count)
                outcomes.append(Outcome.of(runner, tallies, time.perf_counter() - start))
    return outcomes


def _batches(runner: Runner, threads: bool) -> Iterator[Tally]:
    start = time.perf_counter()
    yield runner.run(0)
    rest = range(1, runner.batches)
    if (
        not threads
        or min(cores(), len(rest)) < 2
        or (time.perf_counter() - start) * len(rest) < _WORTH_THREADS
    ):
        yield from map(runner.run, rest)
        return
    pool = ThreadPoolExecutor(cores())
    try:
        yield from pool.map(runner.run, rest)
    finally:
        pool.shutdown(cancel_futures=True)
