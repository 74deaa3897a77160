"""A way in which the truth may differ from a scenario."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pymc_qapprox.errors import suggestion
from pymc_qapprox.limits import check_limit
from pymc_qapprox.studies.misspecification.catalog import CATALOG

AUTOMATIC = "auto"


@dataclass(frozen=True, eq=False)
class Departure:
    """A departure from a scenario, for `misspecification`.

    Give `scenario`, `simulation` or `transform`, or several of them together. With none, `name`
    must be that of a built-in departure. Size 0 is always the original scenario: it is added to
    `sizes`, and none of the functions is called with it.

    Parameters
    ----------
    name : str
    sizes : sequence of float, optional
        By default a built-in departure has its usual sizes, and another fixed model has size 1.
    scenario : callable, optional
        Takes a size, and returns values that replace those of the original scenario.
    simulation : Model or callable, optional
        Another simulation model, or a function from a size to one. It takes the original
        scenario's values for the variables that it has.
    transform : callable, optional
        `transform(y, size)` returns new outcomes for an array with a patient in each row. It may
        also name the arguments `arm`, `stage`, `external` and `noise`, which is a standard normal
        number for each value of `y`. It must treat each patient separately, and draw no random
        numbers of its own.
    unit : str, optional
        What a size means, for tables and plots.

    Examples
    --------
    >>> capped = Departure("ceiling", [1, 2], transform=lambda y, size: np.minimum(y, 10 - size))
    >>> moved = Departure("control", [0.05, 0.1], scenario=lambda size: {"rate[0]": 0.4 + size})
    """

    name: str
    sizes: Sequence[float] | None = None
    _: KW_ONLY
    scenario: Callable[[float], Mapping[str, Any]] | None = None
    simulation: Any = None
    transform: Callable[..., Any] | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not isinstance(self.unit, str | None):
            raise TypeError(
                f"A departure's name and unit must be text, not {self.name!r}, {self.unit!r}."
            )
        for role in ("scenario", "transform"):
            if not (getattr(self, role) is None or callable(getattr(self, role))):
                example = "size: {...}" if role == "scenario" else "y, size: y + size"
                raise TypeError(
                    f"The {role} of {self.name!r} must be a function, such as lambda {example}."
                )
        if self._built_in and self.name not in CATALOG:
            raise ValueError(
                f"{self.name!r} is not a built-in departure. {suggestion(self.name, CATALOG)} For "
                "one of your own, give Departure a scenario, a simulation or a transform."
            )
        sizes, sized = self.sizes, self.scenario or self.transform or self._model_by_size
        if sizes is None and sized:
            raise ValueError(f"Give the departure {self.name!r} its sizes, such as [0.1, 0.2].")
        if sizes is not None or not self._built_in:
            object.__setattr__(self, "sizes", _sizes(self.name, 1 if sizes is None else sizes))
        if not (self._built_in or sized) and len(self.sizes or ()) > 1:
            raise ValueError(
                f"The model of {self.name!r} is the same at every size. Add scenario=lambda size: "
                "{...}, or give one size."
            )

    @property
    def _built_in(self) -> bool:
        return self.scenario is None and self.simulation is None and self.transform is None

    @property
    def _model_by_size(self) -> bool:
        return callable(self.simulation) and not hasattr(self.simulation, "named_vars")


def _sizes(name: str, given: Any) -> tuple[float, ...]:
    try:
        sizes = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"The sizes of {name!r} must be numbers, not {given!r}.") from error
    check_limit("cells of a study", sizes.size, "Use fewer sizes.")
    if sizes.ndim != 1 or not np.isfinite(sizes).all() or not sizes.any():
        raise ValueError(
            f"The sizes of {name!r} must be finite numbers, not all 0. They are {given!r}."
        )
    return tuple(np.unique(sizes[sizes != 0]).tolist())


def read_departures(departures: Any) -> list[tuple[Departure, bool]]:
    """Return each departure, and whether the user asked for it by name."""
    if departures is None or isinstance(departures, str | Departure):
        departures = [AUTOMATIC if departures is None else departures]
    if isinstance(departures, Mapping):
        departures = [Departure(name, sizes) for name, sizes in departures.items()]
    listed = list(departures) if isinstance(departures, Iterable) else [departures]
    if not all(isinstance(item, str | Departure) for item in listed):
        raise TypeError(
            "departures must be a list of names and qa.Departure objects, or a dict from names to "
            f"sizes, not {departures!r}."
        )
    if not listed:
        raise ValueError("departures is empty. Leave it out to use all that suit the outcome.")
    named = [Departure(x) if isinstance(x, str) else x for x in listed if x != AUTOMATIC]
    names = [departure.name for departure in named]
    for name in {name for name in names if names.count(name) > 1}:
        raise ValueError(f"Two departures share the name {name!r}.")
    rest = [name for name in CATALOG if name not in names] if AUTOMATIC in listed else []
    return [(Departure(name), False) for name in rest] + [(item, True) for item in named]
