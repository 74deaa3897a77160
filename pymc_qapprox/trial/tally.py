"""What a batch of replicates comes to. Tallies add up, so a run's memory does not grow."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_qapprox.arrays import Array

_LARGEST = ("prediction error",)
"""Notes that are a maximum, in millionths, and not a count."""


@dataclass(frozen=True)
class Tally:
    count: int
    ocs: list[str]
    mean: Array
    squares: Array
    """For each OC, the sum of squared deviations from `mean`."""
    sums: dict[str, Array]
    """Totals over the replicates: by look, by arm and by cell."""
    notes: Counter[str] = field(default_factory=Counter)
    asked: frozenset[tuple[int, str, str]] = frozenset()
    values: Array | None = None
    """Each replicate's OCs `(count, ocs)`, if they were asked for."""

    @property
    def mcse(self) -> Array:
        return np.sqrt(self.squares) / self.count

    def __add__(self, other: "Tally") -> "Tally":
        if self.ocs != other.ocs:
            raise ValueError("A track rule must return the same shape at every look.")
        count, gap = self.count + other.count, other.mean - self.mean
        notes = self.notes + other.notes
        notes.update({k: -min(self.notes[k], other.notes[k]) for k in _LARGEST})
        kept = [values for values in (self.values, other.values) if values is not None]
        return Tally(
            count,
            self.ocs,
            self.mean + gap * (other.count / count),
            self.squares + other.squares + gap**2 * (self.count * other.count / count),
            {name: total + other.sums[name] for name, total in self.sums.items()},
            notes,
            self.asked | other.asked,
            np.concatenate(kept) if kept else None,
        )

    def to_json(self) -> dict[str, Any]:
        """Return plain data from which `from_json` restores every bit."""
        return {
            "count": self.count,
            "ocs": self.ocs,
            "mean": self.mean.tolist(),
            "squares": self.squares.tolist(),
            "sums": {name: total.tolist() for name, total in self.sums.items()},
            "notes": {name: int(count) for name, count in self.notes.items()},
            "asked": sorted(self.asked),
            "values": None if self.values is None else self.values.tolist(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Tally":
        return cls(
            data["count"],
            data["ocs"],
            np.array(data["mean"]),
            np.array(data["squares"]),
            {name: np.array(total) for name, total in data["sums"].items()},
            Counter(data["notes"]),
            frozenset(map(tuple, data["asked"])),
            None if data["values"] is None else np.array(data["values"]),
        )
