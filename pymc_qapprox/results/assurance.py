"""The result of `assurance`."""

import pandas as pd

from pymc_qapprox.errors import quoted
from pymc_qapprox.results.record import Record


class Assurance(Record):
    """A design's operating characteristics, averaged over a design prior."""

    def summary(self) -> pd.DataFrame:
        """Return `scenario, oc, estimate, mcse`, where the one scenario is "prior".

        `mcse` covers the variation between draws, their autocorrelation and the trials' own noise.
        """
        return super().summary()

    def by_draw(self) -> pd.DataFrame:
        """Return `chain, draw, oc, estimate, mcse`. Chains and draws go by position, from 0."""
        return self._tables["by_draw"].copy()

    def scenarios(self) -> pd.DataFrame:
        """Return `chain, draw, variable, value, drawn`: the values behind each draw's patients."""
        return self._tables["values"].copy()

    def _title(self) -> str:
        about = self._about
        return (
            f'{about["replicates"]:,} trials by method="{about["method"]}" over {about["draws"]:,} '
            f"draws of {quoted(about['prior']['names'])}, random_seed={self.random_seed}"
        )

    def _footnotes(self) -> list[str]:
        fixed = self._about["fixed"]
        return [f"Held fixed: {quoted(fixed)}."] * bool(fixed) + super()._footnotes()
