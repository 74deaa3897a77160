"""Finds where a simulated curve crosses a target, and how sure that place is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

_MARGIN = 4.0
"""Standard errors by which a pilot run must miss the target before its side is believed."""
_Z = special.ndtri(0.975)


class OutOfBoundsError(Exception):
    """The curve does not pass the target between the bounds, in runs of `replicates`."""

    def __init__(self, replicates: int) -> None:
        self.replicates = replicates


@dataclass(frozen=True)
class Crossing:
    value: float
    mcse: float
    interval: tuple[float, float]


def probit_error(probability: float, replicates: int) -> float:
    """Return the standard error of a simulated probability on the z scale."""
    density = stats.norm.pdf(special.ndtri(probability))
    return float(np.sqrt(probability * (1 - probability) / replicates) / density)


@dataclass(frozen=True)
class Curve:
    """An OC as a function of one value, in runs of one size that share their random numbers.

    Probabilities are taken on the z scale, where power curves are nearly straight.
    """

    run: Callable[[float, int], tuple[float, float]]
    """Gives the estimate and its standard error at a value, for a number of replicates."""
    replicates: int
    target: float
    sign: int
    """1 if the OC rises with the value, and −1 if it falls."""
    proportion: bool
    whole: bool

    def gap(self, value: float) -> tuple[float, float]:
        """Return how far the OC is past the target, and the standard error of that."""
        estimate, mcse = self.run(value, self.replicates)
        if abs(estimate - self.target) <= 1e-12 * abs(self.target):
            estimate = self.target
        if not self.proportion:
            return self.sign * (estimate - self.target), mcse
        edge = min(1 / self.replicates, self.target, 1 - self.target) / 2
        gap = special.ndtri(np.clip(estimate, edge, 1 - edge)) - special.ndtri(self.target)
        return self.sign * gap, probit_error(self.target, self.replicates)

    def excess(self, value: float, errors: float) -> float:
        """Return by how much the OC is more than `errors` standard errors past the target."""
        gap, error = self.gap(value)
        return gap - errors * error

    def narrow(self, low: float, high: float, errors: float, slack: float) -> tuple[float, float]:
        """Close in on where `excess` turns from negative, or stop at an end that is within `slack`.

        The two values returned lie on either side, and are neighbors if whole and `slack` is 0.
        """
        ends = [low, high]

        def distance(x: float) -> float:
            x = round(x) if self.whole else x
            excess, error = self.excess(x, errors), self.gap(x)[1]
            if ends[0] < x < ends[1]:
                ends[int(excess >= 0)] = x
            near = 0 <= excess <= slack * error and x == ends[1]
            return 0.0 if near else excess - slack * error / 2 * (excess < 0)

        optimize.brentq(distance, low, high, xtol=1 if self.whole else 1e-6 * (high - low))
        while self.whole and not slack and ends[1] - ends[0] > 1:
            distance((ends[0] + ends[1]) // 2)
        return ends[0], ends[1]


def find_crossing(pilot: Curve, final: Curve, low: float, high: float) -> Crossing:
    """Return the value at which `final` has just reached its target, coming from `low`.

    The cheap `pilot` finds a stretch that surely holds it. The slope over that stretch turns the
    OC's standard error into the value's.
    """
    if pilot.excess(low, _MARGIN) > 0 or pilot.excess(high, -_MARGIN) < 0:
        raise OutOfBoundsError(pilot.replicates)
    left, right = low, high
    if pilot.excess(low, _MARGIN) < 0 < pilot.excess(high, _MARGIN):
        right = pilot.narrow(low, high, _MARGIN, 2.0)[1]
    if pilot.excess(low, -_MARGIN - 2) < 0 < pilot.excess(right, -_MARGIN - 2):
        before, after = pilot.narrow(low, right, -_MARGIN - 2, 2.0)
        left = after if pilot.excess(after, -_MARGIN) < 0 else before
    left = left if final.excess(left, 0) < 0 else low
    right = right if final.excess(right, 0) >= 0 else high
    if not final.excess(left, 0) < 0 <= final.excess(right, 0):
        raise OutOfBoundsError(final.replicates)

    before, value = final.narrow(left, right, 0, 0 if final.whole else 0.2)
    past, error = final.gap(value)
    mcse = error * (right - left) / (final.excess(right, 0) - final.excess(left, 0))
    interval = value + np.array([-_Z, _Z]) * mcse
    if final.whole:
        # The answer is the next whole number after the curve's own crossing.
        overshoot = (value - before) * past / (past - final.excess(before, 0))
        interval = np.ceil(interval - overshoot)
    lower, upper = np.clip(interval, low, high).astype(type(value)).tolist()
    return Crossing(value, float(mcse), (lower, upper))
