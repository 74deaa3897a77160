"""The result of `compare`."""

import pandas as pd

from pymc_qapprox.results.record import Record
from pymc_qapprox.results.result import Result

SIDES = ("q", "full")


class Comparison(Record):
    """Q beside a full simulation of the same design."""

    def summary(self) -> pd.DataFrame:
        """Return `scenario, oc, q, mcmc, difference, mcse`.

        `difference` is Q less the full simulation, and `mcse` is its standard error. The fourth
        column is named after the full method.
        """
        return super().summary()

    def _side(self, side: str) -> Result:
        prefix = f"{side}_"
        tables = {
            n.removeprefix(prefix): t for n, t in self._tables.items() if n.startswith(prefix)
        }
        return Result(tables, self._about[side])

    @property
    def q(self) -> Result:
        """The Q run."""
        return self._side("q")

    @property
    def full(self) -> Result:
        """The full run, with the diagnostics of its fits."""
        return self._side("full")

    @property
    def q_seconds(self) -> float:
        """The running time of the Q run."""
        return self._about["q"]["seconds"]

    @property
    def mcmc_seconds(self) -> float:
        """The running time of the full run, compilation included."""
        return self._about["full"]["seconds"]

    @property
    def speedup(self) -> float:
        """How many times faster Q was per replicate."""
        return (self.mcmc_seconds / self.full.replicates) / (self.q_seconds / self.q.replicates)

    def _title(self) -> str:
        q, full = self.q, self.full
        return (
            f"Q: {q.replicates:,} trials per scenario in {q.seconds:.2g} s. {full.method}: "
            f"{full.replicates:,} in {full.seconds:.3g} s. Per trial, compilation included, "
            f"Q was {float(f'{self.speedup:.2g}'):,.0f} times faster."
        )

    def _footnotes(self) -> list[str]:
        return self.full._footnotes()[:1] + super()._footnotes()
