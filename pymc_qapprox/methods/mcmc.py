"""Runs NUTS on one dataset after another, and checks each fit."""

from collections import Counter
from dataclasses import dataclass

import arviz as az
import numpy as np

from pymc_qapprox.arrays import Array
from pymc_qapprox.errors import UnsupportedModelError
from pymc_qapprox.models.analysis import Analysis
from pymc_qapprox.models.density import Rows
from pymc_qapprox.models.nuts import Chains, compiled_nuts, has_nutpie
from pymc_qapprox.posterior.base import Draws
from pymc_qapprox.validate import one_of, whole_number

HIGH_RHAT = 1.01
LOW_ESS = 400
_ATTEMPTS = 3


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """How each NUTS fit is run.

    Parameters
    ----------
    draws, tune, chains : int
        As in `pm.sample`. The chains run one after another.
    nuts_sampler : {"nutpie", "pymc"}, optional
        By default nutpie where it is installed. Discrete parameters always get PyMC's samplers.
    """

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    nuts_sampler: str | None = None

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("tune", 10), ("chains", 2)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        chosen = self.nuts_sampler or ("nutpie" if has_nutpie() else "pymc")
        if one_of("nuts_sampler", chosen, ("nutpie", "pymc")) == "nutpie" and not has_nutpie():
            raise ValueError('nutpie is not installed. Install it, or use nuts_sampler="pymc".')
        object.__setattr__(self, "nuts_sampler", chosen)


def nuts_posterior(
    analysis: Analysis,
    rows: Rows,
    index: Array,
    sampler: Sampler,
    rng: np.random.Generator,
    notes: Counter[str],
) -> Draws:
    """Fit the indexed datasets. A doubtful fit is kept and counted; a failed one is an error."""
    fits = []
    for trial in index:
        own = rows.trials(slice(trial, trial + 1))
        chains = _fit(analysis, own.part(own.weights[:, 0] > 0), sampler, rng, notes)
        _check(chains, notes)
        fits.append(chains.draws.reshape(-1, chains.draws.shape[-1]).T)
    draws = analysis.parameters.constrain(np.stack(fits, axis=1))
    return Draws(draws, np.full((1, draws.shape[2]), 1 / draws.shape[2]))


def _fit(
    analysis: Analysis, rows: Rows, sampler: Sampler, rng: np.random.Generator, notes: Counter[str]
) -> Chains:
    if analysis.terms.whole:
        analysis.check_takes(rows)
    nuts = compiled_nuts(analysis, rows, sampler.nuts_sampler == "nutpie")
    failure: Exception | None = None
    for _ in range(_ATTEMPTS):
        try:
            return nuts.sample(
                analysis, rows, rng, draws=sampler.draws, tune=sampler.tune, chains=sampler.chains
            )
        except RuntimeError as error:
            notes["restarted fits"] += 1
            failure = error
    raise UnsupportedModelError(
        f"NUTS failed {_ATTEMPTS} times on one simulated dataset: {failure}. Leaving that trial "
        "out would bias the result. Check that the model's density is finite at its initial values "
        f"for any outcome {analysis.outcomes}, and set initval if it is not."
    ) from failure


def _check(chains: Chains, notes: Counter[str]) -> None:
    moving = [x for x in np.moveaxis(chains.draws, -1, 0) if np.ptp(x) > 0 or np.any(x % 1)]
    with np.errstate(all="ignore"):
        unmixed = not all(az.rhat(x) <= HIGH_RHAT for x in moving)
        sparse = not all(az.ess(x) >= LOW_ESS for x in moving)
    notes["NUTS fits"] += 1
    notes["divergences"] += chains.divergences
    notes["divergent fits"] += chains.divergences > 0
    notes["high R-hat fits"] += unmixed
    notes["low ESS fits"] += sparse
    notes["doubtful fits"] += chains.divergences > 0 or unmixed or sparse
