"""Group sequential boundaries from alpha-spending functions (Lan and DeMets, 1983)."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize, special

from pymc_qapprox.arrays import Array
from pymc_qapprox.limits import check_limit
from pymc_qapprox.validate import probability


def obrien_fleming(n: Sequence[float], alpha: float = 0.025) -> Array:
    """Return the z boundary at each look for O'Brien–Fleming-type spending.

    Parameters
    ----------
    n : sequence of float
        The cumulative sample sizes, or information fractions, at the looks.
    alpha : float
        The one-sided type I error.

    Examples
    --------
    >>> obrien_fleming([150, 300, 450]).round(3)
    array([3.71 , 2.511, 1.993])
    """
    z = special.ndtri(probability("alpha", alpha) / 2)
    return _boundaries(n, lambda t: 2 * special.ndtr(z / np.sqrt(t)))


def pocock(n: Sequence[float], alpha: float = 0.025) -> Array:
    """Return the z boundary at each look for Pocock-type spending. See `obrien_fleming`."""
    level = probability("alpha", alpha)
    return _boundaries(n, lambda t: level * np.log1p((np.e - 1) * t))


def _boundaries(n: Sequence[float], spent: Callable[[Array], Array]) -> Array:
    """Carry the density of the score, among the trials still running, from look to look."""
    sizes = np.atleast_1d(np.asarray(n, dtype=float))
    if sizes.ndim > 1 or not len(sizes) or not np.all(np.diff(sizes, prepend=0) > 0):
        raise ValueError(f"n must be positive and rise from look to look, not {n!r}.")
    check_limit("looks", len(sizes), "Group the patients into fewer stages.")
    times = sizes / sizes[-1]
    gaps = np.sqrt(np.diff(times, prepend=0))
    scores, mass, result = np.zeros(1), np.ones(1), []
    for look, budget in enumerate(np.diff(spent(times), prepend=0)):
        sd, gap = np.sqrt(times[look]), gaps[look]
        z = _crossing(scores, mass, sd, gap, budget)
        result.append(z)
        low, high = -8 * sd, min(z, 38.0) * sd
        panels = int(np.ceil((high - low) / gaps[look : look + 2].min() / 2))
        nodes, weights = special.roots_legendre(8)
        width = (high - low) / min(panels, 500)
        later = (np.arange(low, high - width / 2, width)[:, None] + width * (nodes + 1) / 2).ravel()
        density = np.exp(-0.5 * ((later[:, None] - scores) / gap) ** 2) @ mass
        mass = density * np.resize(weights, len(later)) * width / (2 * gap * np.sqrt(2 * np.pi))
        scores = later
    return np.array(result)


def _crossing(scores: Array, mass: Array, sd: float, gap: float, budget: float) -> float:
    """Return the z that the running trials exceed with probability `budget`."""

    def excess(z: float) -> float:
        return float(mass @ special.ndtr((scores - z * sd) / gap)) - budget

    return optimize.brentq(excess, -8, 40, xtol=1e-10) if budget > 1e-300 else np.inf
