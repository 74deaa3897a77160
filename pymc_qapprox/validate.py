"""Checks of plain arguments that several entry points share."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_qapprox.errors import suggestion


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not np.isfinite(float(value)) or value != int(float(value)) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}.")
    return int(float(value))


def probability(name: str, value: Any) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number between 0 and 1, not {value!r}.")
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known. {suggestion(value, choices)}")
    return value


def seed_of(random_seed: Any) -> int:
    """Return the integer that a run's random numbers come from, so that it can be recorded."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**53))
    if isinstance(random_seed, bool) or not isinstance(random_seed, numbers.Integral):
        raise TypeError(
            f"random_seed must be an integer or a NumPy Generator, not {random_seed!r}."
        )
    if int(random_seed) < 0:
        raise ValueError(f"random_seed must not be negative, and is {random_seed}.")
    return int(random_seed)
