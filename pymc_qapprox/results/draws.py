"""Wraps draws as the installed ArviZ's own kind of object."""

from typing import Any

import arviz as az

from pymc_qapprox.arrays import Array


def as_idata(
    variables: dict[str, Array], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    """Wrap draws `(chain, draw, ...)` as InferenceData, or from ArviZ 1 on as a DataTree."""
    if int(az.__version__.partition(".")[0]) >= 1:
        return az.from_dict({"posterior": variables}, coords=coords, dims=dims)
    return az.from_dict(posterior=variables, coords=coords, dims=dims)
