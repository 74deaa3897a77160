"""The result of `estimation`."""

import pandas as pd

from pymc_qapprox.results.record import Record

_SOURCES = {
    "given": "The truth was given.",
    "simulation": "The truth is the simulation model's own value.",
    "theta_star": "The truth is the value at θ*, so any bias from a wrong model is not shown.",
}


class Estimation(Record):
    """How well a design estimates one variable, at whichever look each trial stops."""

    def summary(self) -> pd.DataFrame:
        """Return `scenario, estimand, oc, estimate, mcse`.

        `oc` is `bias`, `rmse`, `coverage` and `width`, the mean width of the interval. A variable
        with several entries has rows for each.
        """
        return super().summary()

    def truth(self) -> pd.DataFrame:
        """Return `scenario, estimand, truth, source`.

        `source` is "given", "simulation" or "theta_star".
        """
        return self._tables["truth"].copy()

    def _title(self) -> str:
        about = self._about
        kind = {"mean": "posterior mean and credible", "mle": "MLE and Wald"}[about["estimator"]]
        return (
            f"The {kind} interval ({100 * about['prob']:g}%) of {about['estimand']!r}, in "
            f'{about["replicates"]:,} trials per scenario by method="{about["method"]}", '
            f"random_seed={self.random_seed}"
        )

    def _footnotes(self) -> list[str]:
        return [_SOURCES[key] for key in self.truth()["source"].unique()] + super()._footnotes()
