"""A whole `Result` kept inside a study."""

from typing import Any

import pandas as pd

from pymc_qapprox.results.record import Record
from pymc_qapprox.results.result import Result


def as_part(result: Result, name: str) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Return what to add to a study's tables and to its description."""
    return {f"{name}_{key}": table for key, table in result._tables.items()}, {name: result._about}


def part_of(study: Record, name: str) -> Result:
    """Return the result that was added under `name`."""
    own = {
        key.partition("_")[2]: t for key, t in study._tables.items() if key.startswith(name + "_")
    }
    return Result(own, study._about[name])
