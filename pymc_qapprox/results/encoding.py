"""Python values as strict JSON, with a tag on each value that JSON has no type for."""

import datetime
import decimal
import fractions
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "complex": (complex, complex),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "fraction": (fractions.Fraction, fractions.Fraction),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "NA": (type(pd.NA), lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: pd.NaT),
}
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_FROM_PARTS: dict[str, Callable[..., Any]] = {
    "dict": lambda *pairs: dict(pairs),
    "range": range,
    "bytes": bytes.fromhex,
    "interval": pd.Interval,
    "scalar": lambda dtype, value: np.dtype(dtype).type(value),
    "array": lambda dtype, shape, values: np.fromiter(values, dtype, len(values)).reshape(shape),
}


class Encoder:
    """Writes JSON, and notes the values that it could keep only as their `repr`."""

    def __init__(self) -> None:
        self.as_text: list[str] = []

    def __call__(self, value: Any) -> str:
        return json.dumps(self._plain(value), allow_nan=False)

    def _tagged(self, tag: str, *parts: Any) -> dict[str, Any]:
        return {"$": [tag, *map(self._plain, parts)]}

    def _plain(self, value: Any) -> Any:
        if isinstance(value, np.number | np.bool_) and value.dtype.char not in "gGm":
            return self._tagged("scalar", value.dtype.name, value.item())
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self._plain(entry) for entry in value]
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key != "$" for key in value):
                return {key: self._plain(entry) for key, entry in value.items()}
            return self._tagged("dict", *map(list, value.items()))
        for tag, collection in _COLLECTIONS.items():
            if isinstance(value, collection):
                return self._tagged(tag, *value)  # type: ignore[misc]
        for tag, (kind, _) in _FROM_TEXT.items():
            if isinstance(value, kind) and (value is not pd.NaT or tag == "NaT"):
                return self._tagged(tag, str(value))
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufcUO":
            return self._tagged("array", value.dtype.str, list(value.shape), value.ravel().tolist())
        if isinstance(value, range):
            return self._tagged("range", value.start, value.stop, value.step)
        if isinstance(value, bytes):
            return self._tagged("bytes", value.hex())
        if isinstance(value, pd.Interval):
            return self._tagged("interval", value.left, value.right, value.closed)
        self.as_text.append(repr(value))
        return self.as_text[-1]


def decode(text: str) -> Any:
    """Return the value that an `Encoder` wrote. No code is imported or run on the text's say."""
    return json.loads(text, object_hook=_untagged)


def _untagged(entry: dict[str, Any]) -> Any:
    if "$" not in entry:
        return entry
    tag, *parts = entry["$"]
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](parts)
    return _FROM_TEXT[tag][1](*parts) if tag in _FROM_TEXT else _FROM_PARTS[tag](*parts)
