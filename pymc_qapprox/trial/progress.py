"""The progress bar."""

import datetime
import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_WORTH_A_BAR = 1.0
_REDRAW_SECONDS = 0.2


class Bar:
    """Counts finished replicates. It appears only if the run is not brief.

    It has no thread of its own, which would be unsafe while a process pool forks.
    """

    def __init__(self, total: int, label: str, enabled: bool) -> None:
        self._total, self._label, self._enabled = total, label, enabled
        self._done = 0
        self._since, self._timed = time.perf_counter(), 0
        self._due = self._since + (0 if label == "mcmc" else _WORTH_A_BAR)
        self._display: Progress | None = None
        self._phase = label

    def phase(self, method: str) -> None:
        """Time each method afresh: Q's pace says nothing about that of MCMC."""
        if method != self._phase:
            self._phase, self._since, self._timed = method, time.perf_counter(), 0

    def advance(self, count: int = 0, timed: bool = True) -> None:
        """Count replicates. Those from a checkpoint are not `timed`, since they took no time."""
        self._done += count
        self._timed += count * timed
        if self._enabled and time.perf_counter() >= self._due:
            self._draw()

    def _left(self) -> str:
        if not self._timed:
            return "0:00:00" if self._done == self._total else "-:--:--"
        pace = (time.perf_counter() - self._since) / self._timed
        return str(datetime.timedelta(seconds=round(pace * (self._total - self._done))))

    def _draw(self) -> None:
        if self._display is None:
            self._display = Progress(
                TextColumn("{task.description}"),
                BarColumn(),
                MofNCompleteColumn(),
                TextColumn("trials, {task.fields[left]} left"),
                console=Console(stderr=True),
                auto_refresh=False,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._display.add_task(self._phase, total=self._total, left=self._left())
            self._display.start()
        self._display.update(
            self._display.task_ids[0],
            description=self._phase,
            completed=self._done,
            left=self._left(),
            refresh=True,
        )
        self._due = time.perf_counter() + _REDRAW_SECONDS

    def close(self) -> None:
        if self._display is not None:
            self._draw()
            self._display.stop()
