"""Grids of values, each value with a label that a table can hold."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_qapprox.errors import quoted
from pymc_qapprox.limits import LIMITS, check_limit

Point = tuple[dict[str, Hashable], dict[str, Any]]
"""The labels and the values at one point of a grid."""


def grid_points(axes: Mapping[str, Any], times: int = 1) -> list[Point]:
    """Return every combination, the last axis varying fastest. Each will be run `times` times."""
    listed = {name: _listed(name, axis) for name, axis in axes.items()}
    size = math.prod(map(len, listed.values())) * times
    check_limit("cells of a study", size, "Use a coarser grid.")
    labeled = [_labeled(name, pairs) for name, pairs in listed.items()]
    return [
        (
            {name: label for name, (label, _) in zip(axes, point, strict=True)},
            {name: value for name, (_, value) in zip(axes, point, strict=True)},
        )
        for point in itertools.product(*labeled)
    ]


def text_of(labels: Mapping[str, Hashable]) -> str:
    """Return `n=100, allocation=[1, 2]`."""
    return ", ".join(f"{name}={_text(label)}" for name, label in labels.items())


def _text(label: Hashable) -> str:
    if isinstance(label, tuple):
        return f"[{', '.join(map(_text, label))}]"
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def _listed(name: str, axis: Any) -> list[tuple[Any, Any]]:
    """Return each value after what it is to be labeled by."""
    if isinstance(axis, str | bytes | pd.DataFrame) or not np.iterable(axis):
        raise TypeError(
            f"{name!r} must be a list of values, or a dict of them by label, not {axis!r}. "
            "Put a single value in a list."
        )
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(axis, Mapping):
        pairs = axis.items()
    else:
        pairs = ((v.item() if isinstance(v, np.generic) else v,) * 2 for v in axis)
    listed = list(itertools.islice(pairs, LIMITS["cells of a study"] + 1))
    if not listed:
        raise ValueError(f"{name!r} has no values. Give it at least one, or leave it out.")
    return listed


def _labeled(name: str, pairs: list[tuple[Any, Any]]) -> list[tuple[Hashable, Any]]:
    labels = [_label(name, source) for source, _ in pairs]
    for keys in (labels, list(map(_text, labels))):
        index = pd.Index(keys, tupleize_cols=False, dtype=object)
        if index.has_duplicates:
            raise ValueError(
                f"{name!r} has {quoted(index[index.duplicated()].unique())} more than once. Give "
                f'each value once, or label them: {{"first": ..., "second": ...}}.'
            )
    return [(label, value) for label, (_, value) in zip(labels, pairs, strict=True)]


def _label(name: str, value: Any) -> Hashable:
    if isinstance(value, np.generic | np.ndarray | pd.Series):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return "{" + text_of({str(k): _label(name, v) for k, v in value.items()}) + "}"
    if isinstance(value, Sequence):
        return tuple(_label(name, entry) for entry in value)
    if isinstance(title := getattr(value, "__name__", None), str):
        return title
    raise TypeError(
        f"A {type(value).__name__} cannot label a row of a table. Give the values of {name!r} as a "
        'dict by label: {"first": ..., "second": ...}.'
    )
