"""Evenly spread points in place of random draws."""

import functools

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_qapprox.arrays import Array

_BITS = 30


@functools.lru_cache(maxsize=32)
def _net(dimension: int, count: int) -> Array:
    engine = qmc.Sobol(dimension, bits=_BITS, rng=dimension)
    sobol = engine.random_base2((int(count) - 1).bit_length())[:count]
    return np.ascontiguousarray((sobol.T * 2**_BITS).astype(np.int64))


def levels(dimension: int, count: int, rng: np.random.Generator, sets: int = 1) -> Array:
    """Return `sets` randomized Sobol sets in the unit cube, as `(dimension, sets, count)`."""
    if dimension == 0:
        return np.zeros((0, sets, count))
    shift = rng.integers(2**_BITS, size=(dimension, sets, 1))
    return ((_net(dimension, count)[:, None] ^ shift) + 0.5) / 2**_BITS


def normal_points(dimension: int, count: int, rng: np.random.Generator, sets: int = 1) -> Array:
    """Return the same for the standard normal distribution."""
    return special.ndtri(levels(dimension, count, rng, sets))


def student_points(
    dimension: int, count: int, df: float, rng: np.random.Generator, sets: int = 1
) -> tuple[Array, Array]:
    """Return points with heavy tails in every direction, and their log density less a constant."""
    uniform = levels(dimension + (dimension > 1), count, rng, sets)
    if dimension == 1:
        points = special.stdtrit(df, uniform)
    else:
        radius = np.sqrt(df / 2 / special.gammaincinv(df / 2, uniform[-1]))
        points = special.ndtri(uniform[:-1]) * radius
    return points, -(df + dimension) / 2 * np.log1p((points**2).sum(0) / df)
