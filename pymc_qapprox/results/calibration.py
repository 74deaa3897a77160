"""The result of `calibrate`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_qapprox.design.design import Design
from pymc_qapprox.results.part import part_of
from pymc_qapprox.results.record import Record
from pymc_qapprox.results.result import Result


class Calibration(Record):
    """The value of a design argument at which an operating characteristic meets its target."""

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        about: Mapping[str, Any],
        design: Design | None = None,
    ) -> None:
        super().__init__(tables, about)
        self._design = design

    def summary(self) -> pd.DataFrame:
        """Return `value, value_mcse, value_lower, value_upper, oc, target, estimate, mcse`.

        The limits are a 95% interval for the value, from Monte Carlo error alone. `estimate` is the
        OC at the value, on fresh random numbers.
        """
        return super().summary()

    def curve(self) -> pd.DataFrame:
        """Return `value, estimate, mcse` for each value that the search tried, in rising order."""
        return self._tables["curve"].copy()

    @property
    def value(self) -> int | float:
        """The answer: an integer if both bounds were."""
        return self._tables["summary"]["value"].item()

    @property
    def design(self) -> Design:
        """The design at `value`."""
        if self._design is None:
            raise AttributeError(
                "A calibration loaded from a file has no design, since files keep no models or "
                f"rules. Call make_design({self.value!r})."
            )
        return self._design

    @property
    def check(self) -> Result:
        """That design's run on fresh random numbers, with all its OCs."""
        return part_of(self, "check")

    def _title(self) -> str:
        about = self._about
        return (
            f"{about['oc']} reaches {about['target']:g} at {self.value:.8g}, by "
            f'{about["replicates"]:,} trials of method="{about["method"]}", '
            f"random_seed={self.random_seed}"
        )

    def _footnotes(self) -> list[str]:
        low, high = self._about["bounds"]
        coarse = isinstance(self.value, int) and high - low < 10
        hint = f"Only whole numbers were tried. For any number, use ({low:.1f}, {high:.1f})."
        return [hint] * coarse + super()._footnotes()
