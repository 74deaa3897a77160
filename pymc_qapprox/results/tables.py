"""A DataFrame as arrays that netCDF can hold, and the layout that puts it together again."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_qapprox.arrays import Array
from pymc_qapprox.results.encoding import Encoder, decode

ROW = "row"
_NUMBERS = {f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)}
_NUMBERS |= {"bool", "float32", "float64"}
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def legal_name(label: Any, taken: Collection[str]) -> str:
    """Return a netCDF name that is as near to `label` as the format allows."""
    name = re.sub(r"[^A-Za-z0-9_.\-]+", "_", str(label)).strip("_.-")[:100] or "unnamed"
    while name in taken or name == ROW:
        name += "_"
    return name


def take_apart(table: pd.DataFrame, encode: Encoder) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a table's layout, and its columns and index levels by their netCDF names."""
    arrays: dict[str, Array] = {}

    def stored(label: Any, values: Any) -> dict[str, Any]:
        name = legal_name(label, arrays)
        encoding, arrays[name] = _stored(values, encode)
        return {"variable": name, "encoding": encoding, "dtype": _dtype_layout(values.dtype)}

    columns = [stored(label, table.iloc[:, j]) for j, label in enumerate(table.columns)]
    index, labels = table.index, table.columns
    numbered = isinstance(index, pd.RangeIndex)
    levels = [] if numbered else [index.get_level_values(j) for j in range(index.nlevels)]
    layout = {
        "rows": len(table),
        "columns": columns,
        "labels": labels.tolist(),
        "label_names": list(labels.names),
        "label_dtype": _dtype_layout(labels.dtype),
        "range": range(index.start, index.stop, index.step) if numbered else None,
        "index": [stored(level.name or "index", level) for level in levels],
        "index_names": list(index.names),
    }
    return layout, arrays


def put_together(layout: Mapping[str, Any], arrays: Mapping[str, Array]) -> pd.DataFrame:
    """Undo `take_apart`."""

    def restored(entry: Mapping[str, Any]) -> pd.Series:
        values = arrays[entry["variable"]]
        if entry["encoding"] == "json":
            values = np.fromiter(map(decode, values), object, len(values))
        return pd.Series(values, dtype=values.dtype).astype(_dtype(entry["dtype"]))

    columns = dict(enumerate(map(restored, layout["columns"])))
    table = pd.DataFrame(columns, index=pd.RangeIndex(layout["rows"]))
    if len(names := layout["label_names"]) > 1:
        table.columns = pd.MultiIndex.from_tuples(layout["labels"], names=names)
    else:
        dtype = _dtype(layout["label_dtype"])
        table.columns = pd.Index(layout["labels"], dtype, name=names[0], tupleize_cols=False)
    levels, names = [restored(entry) for entry in layout["index"]], layout["index_names"]
    if len(levels) > 1:
        table.index = pd.MultiIndex.from_arrays(levels, names=names)
    elif levels:
        table.index = pd.Index(levels[0], levels[0].dtype, name=names[0], tupleize_cols=False)
    else:
        table.index = pd.RangeIndex.from_range(layout["range"], name=names[0])
    return table


def _stored(values: Any, encode: Encoder) -> tuple[str, Array]:
    if isinstance(values.dtype, np.dtype) and values.dtype.name in _NUMBERS:
        return "number", values.to_numpy(np.int8 if values.dtype == bool else None)
    cells = values.tolist()
    if all(isinstance(cell, str) and not _UNSTORABLE.search(cell) for cell in cells):
        return "text", np.array([str.__str__(cell) for cell in cells], dtype=object)
    return "json", np.array([encode(cell) for cell in cells], dtype=object)


def _dtype_layout(dtype: Any) -> Any:
    if not isinstance(dtype, pd.CategoricalDtype):
        return str(dtype)
    categories = dtype.categories
    return {"of": str(categories.dtype), "levels": categories.tolist(), "ordered": dtype.ordered}


def _dtype(layout: Any) -> Any:
    if isinstance(layout, str):
        # Before pandas 3 text has no dtype of its own, and "str" would turn NaN into "nan".
        return pd.Series([""]).dtype if layout == "str" else layout
    levels = pd.Index(layout["levels"], _dtype(layout["of"]), tupleize_cols=False)
    return pd.CategoricalDtype(levels, layout["ordered"])
