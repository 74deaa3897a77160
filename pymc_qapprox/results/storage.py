"""`load`: a saved result or study, as the class that it was."""

import os
from typing import Any

from pymc_qapprox.results import netcdf
from pymc_qapprox.results.record import KINDS


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result or study that `to_netcdf` saved. Nothing in the file is run as code.

    Parameters
    ----------
    path : path

    Returns
    -------
    Result, or the class of the study that was saved

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is not one of ours, or comes from a newer release.
    """
    kind, tables, about = netcdf.read(path)
    if kind not in KINDS:
        raise ValueError(
            f"{os.fspath(path)!r} holds a {kind!r}, which this release does not know. It comes "
            "from a newer one: upgrade pymc-qapprox."
        )
    return KINDS[kind](tables, about)
