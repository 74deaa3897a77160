"""The result of `misspecification`."""

import numbers

import numpy as np
import pandas as pd
from scipy import interpolate, optimize

from pymc_qapprox.arrays import Array
from pymc_qapprox.results.record import Record
from pymc_qapprox.validate import one_of


class Misspecification(Record):
    """A design's operating characteristics as the truth departs from one scenario."""

    def summary(self) -> pd.DataFrame:
        """Return `departure, size, oc, estimate, mcse`.

        Size 0 is the scenario itself. A size that could not be run has NaN, and a row in `skipped`.
        """
        return super().summary()

    def asymptotics(self) -> pd.DataFrame:
        """Return `departure, size, parameter, theta_star, shift, ratio`, at the last look.

        `shift` is θ* less its value at size 0, and `ratio` is the sandwich variance over the
        model-based one. The variables that the rules ask about come first, then the other free
        variables. With several analysis models a parameter is labeled `model: name`.
        """
        return self._tables["asymptotics"].copy()

    def skipped(self) -> pd.DataFrame:
        """Return `departure, size, reason` for all that was not run.

        `size` is NaN for a built-in departure that does not suit the design or its outcome.
        """
        return self._tables["skipped"].copy()

    @property
    def units(self) -> dict[str, str]:
        """What the size of each departure means."""
        return dict(self._about["units"])

    @property
    def outcomes(self) -> dict[str, str]:
        """The type that was found for each outcome, such as "binary" or "count"."""
        return dict(self._about["outcomes"])

    def tipping_points(
        self, oc: str = "p_success", *, limit: float, direction: str | None = None
    ) -> pd.DataFrame:
        """Return the size nearest 0 at which each departure takes an OC past a limit.

        Parameters
        ----------
        oc : str
        limit : float
            Such as 0.05 for a type I error, or 0.8 for a power.
        direction : {"above", "below"}, optional
            The unacceptable side of the limit. By default it is the side that size 0 is not on.

        Returns
        -------
        DataFrame
            `departure, oc, limit, size, mcse, reason`. `size` is interpolated between the sizes
            that were run, and `mcse` is its Monte Carlo standard error. Both are NaN where the
            limit is not passed, and `reason` then says why.
        """
        table = self._tables["summary"]
        table = table[table["oc"] == one_of("oc", oc, list(table["oc"].unique()))]
        if isinstance(limit, bool) or not isinstance(limit, numbers.Real):
            raise TypeError(f"limit must be a number, such as 0.05, not {limit!r}.")
        if not np.isfinite(limit) or (oc.startswith("p_") and not 0 <= limit <= 1):
            raise ValueError(f"{oc!r} cannot reach limit={limit}. Give a value on its own scale.")
        if direction is None:
            original = table.loc[table["size"] == 0, "estimate"].iloc[0]
            direction = "above" if original <= limit else "below"
        sign = 1 if one_of("direction", direction, ("above", "below")) == "above" else -1
        rows = []
        for name, curve in table.groupby("departure", sort=False):
            size, estimate, mcse = curve[["size", "estimate", "mcse"]].to_numpy(dtype=float).T
            rows.append((name, oc, limit, *_tipping_point(size, sign * (estimate - limit), mcse)))
        return pd.DataFrame(rows, columns=["departure", "oc", "limit", "size", "mcse", "reason"])

    def _title(self) -> str:
        about = self._about
        return (
            f'{about["replicates"]:,} trials per size by method="{about["method"]}", '
            f"random_seed={self.random_seed}"
        )

    def _footnotes(self) -> list[str]:
        units = [f"Size of {name}: {unit}." for name, unit in self.units.items()]
        return units + super()._footnotes()


def _tipping_point(size: Array, excess: Array, mcse: Array) -> tuple[float, float, str]:
    """Return where `excess` first turns positive, going out from size 0 in both directions."""
    if excess[size == 0][0] > 0:
        return 0.0, np.nan, "already past the limit at size 0"
    found, reached, gaps = [], [], []
    for side in (-1, 1):
        order = np.flatnonzero(side * size >= 0)
        order = order[np.argsort(side * size[order])]
        usable = order[np.logical_and.accumulate(np.isfinite(excess[order]))]
        reached.append(size[usable].max() if side > 0 else size[usable].min(initial=0))
        if (excess[usable] > 0).any():
            distance, error = _crossing(side * size[usable], excess[usable], mcse[usable])
            found.append((distance, side, error))
        elif len(usable) < len(order):
            gaps.append(f"size {size[order[len(usable)]]:g} could not be run")
    if not found:
        reason = f"not passed at sizes from {reached[0]:g} to {reached[1]:g}"
        return np.nan, np.nan, "; ".join([reason, *gaps])
    distance, side, error = min(found)
    if abs(excess[size == 0][0]) < 2 * mcse[size == 0][0]:
        gaps.append("size 0 is within two standard errors of the limit")
    return side * distance, error, "; ".join(gaps)


def _crossing(size: Array, excess: Array, mcse: Array) -> tuple[float, float]:
    """Interpolate monotonically. The error is that of the OC, over the slope of its curve."""
    after = int(np.argmax(excess > 0))
    low, high = size[after - 1 : after + 1]
    root = optimize.brentq(interpolate.PchipInterpolator(size, excess), low, high)
    slope = (excess[after] - excess[after - 1]) / (high - low)
    return float(root), float(np.interp(root, size, mcse) / slope)
