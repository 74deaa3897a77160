"""The result of `audit`."""

from typing import Any

import pandas as pd

from pymc_qapprox.results.draws import as_idata
from pymc_qapprox.results.record import Record


class Audit(Record):
    """Q's error across scenarios: Q less the full simulation, in the units of each OC."""

    def summary(self) -> pd.DataFrame:
        """Return `oc, delta, delta_lower, delta_upper, tau, tau_lower, tau_upper`.

        `delta` is the mean of Q's error across the scenarios and `tau` its standard deviation. Each
        is a posterior median, with a 95% equal-tailed interval.
        """
        return super().summary()

    def by_scenario(self) -> pd.DataFrame:
        """Return `design, scenario, oc, q, full, difference, mcse` and the shrunken `error`.

        `mcse` is that of `difference`. `error` is the difference shrunk toward the other
        scenarios', and `error_lower` and `error_upper` are its 95% interval.
        """
        return self._tables["by_scenario"].copy()

    @property
    def idata(self) -> Any:
        """The posterior draws of `delta` and `tau`, by `oc`, as an ArviZ object."""
        draws, ocs = self._tables["draws"], self._tables["summary"]["oc"].tolist()
        shape, names = (draws["chain"].nunique(), -1, len(ocs)), ("delta", "tau")
        variables = {name: draws[name].to_numpy(copy=True).reshape(shape) for name in names}
        return as_idata(variables, {"oc": ocs}, {name: ["oc"] for name in names})

    def _title(self) -> str:
        about = self._about
        return (
            f'Q less method="{about["method"]}" in {about["cells"]:,} scenarios, each with '
            f"{about['q_replicates']:,} and {about['replicates']:,} trials, "
            f"random_seed={self.random_seed}"
        )
