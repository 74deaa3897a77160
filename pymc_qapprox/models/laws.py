"""The functions that PyMC registers for a distribution's class, which pickle leaves behind."""

from typing import Any

from pymc.distributions import distribution, shape_utils, transforms
from pymc.logprob import abstract

_REGISTERS = {
    name: getattr(module, name)
    for module, names in (
        (abstract, ("_logprob", "_logcdf", "_logccdf", "_icdf")),
        (distribution, ("_support_point",)),
        (shape_utils, ("_change_dist_size",)),
        (transforms, ("_default_transform",)),
    )
    for name in names
    if hasattr(module, name)
}


def laws_of(kind: type) -> dict[str, Any]:
    """Return what is registered for this very class, such as a `CustomDist`'s `logp`."""
    return {name: r.registry[kind] for name, r in _REGISTERS.items() if kind in r.registry}


def register_laws(kind: type, laws: dict[str, Any]) -> None:
    """Register what `laws_of` found in another process."""
    for name, law in laws.items():
        _REGISTERS[name].register(kind, law)
