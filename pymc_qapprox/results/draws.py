"""Wraps draws as the installed ArviZ's own kind of object."""

from typing import Any

import arviz as az

from pymc_qapprox.arrays import Array


def as_idata(
    variables: dict[str, Array], coords: dict[str, Any], dims: dict[str, list[str]]
) -> Any:
    """Return posterior draws `(chain, draw, ...)`: InferenceData before ArviZ 1, and then DataTree."""
    if int(az.__version__.partition(".")[0]) >= 1:
        return az.from_dict({"posterior": variables}, coords=coords, dims=dims)
    return az.from_dict(posterior=variables, coords=coords, dims=dims)
