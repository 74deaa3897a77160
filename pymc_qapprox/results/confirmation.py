"""The result of `confirm`."""

import pandas as pd

from pymc_qapprox.results.part import part_of
from pymc_qapprox.results.record import Record
from pymc_qapprox.results.result import Result


class Confirmation(Record):
    """A full simulation's operating characteristics, sharpened by a control variate."""

    def summary(self) -> pd.DataFrame:
        """Return `scenario, oc, estimate, mcse`.

        Being unbiased, the estimate of a probability near 0 or 1 may lie just beyond it.
        """
        return super().summary()

    def gain(self) -> pd.DataFrame:
        """Return the summary with what the control variate did.

        `plain` and `plain_mcse` come from the same fits alone. Plain Monte Carlo would need `gain`
        times as many for the same standard error. `disagreements` counts the trials whose control
        ended otherwise, `coefficient` is the control's weight, and `control` and `control_mcse`
        are its mean.
        """
        return self._tables["gain"].copy()

    @property
    def full(self) -> Result:
        """The full run without the control variate, with the diagnostics of its fits."""
        return part_of(self, "full")

    def _title(self) -> str:
        return f"{self.full._title()}, with a control from {self._about['control_replicates']:,}"

    def _footnotes(self) -> list[str]:
        return self.full._footnotes()
