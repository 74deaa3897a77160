"""Randomization weights as protocols state them."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_qapprox.arrays import Array
from pymc_qapprox.validate import probability


def allocation_weights(
    weights: ArrayLike,
    active: ArrayLike | None = None,
    *,
    power: float = 1.0,
    floor: float = 0.0,
    cap: float = 1.0,
    control_share: float | None = None,
) -> Array:
    """Soften, floor and cap randomization weights, for use in an `adapt` rule.

    The result sums to one over the active arms. Arms that would pass a limit are held at it, and
    the others share the rest in proportion to `weights ** power` (equally, if those are all zero).
    Where so few arms are left that `cap` cannot be met, they share equally.

    Parameters
    ----------
    weights : array
        Non-negative, `(..., arms)` or `(..., *strata levels, arms)`, such as `look.prob_best(...)`.
    active : array of bool, optional
        `look.active`. A dropped arm gets no patients, whatever the floor.
    power : float
        0.5 takes square roots, and 0 gives equal weights.
    floor, cap : float
        The least and the greatest share of an active arm.
    control_share : float, optional
        The fixed share of the first arm, for as long as it and another arm are active.
    """
    raw = np.asarray(weights, dtype=float)
    if raw.ndim == 0 or not np.isfinite(raw).all() or (raw < 0).any():
        raise ValueError("weights must be an array of finite numbers, with none negative.")
    if not power >= 0 or not 0 <= floor <= cap <= 1 or not cap:
        raise ValueError(f"Need power ≥ 0 and 0 ≤ floor ≤ cap ≤ 1, not {power}, {floor} and {cap}.")
    live = np.ones(raw.shape[-1], dtype=bool) if active is None else np.asarray(active, dtype=bool)
    if raw.ndim > live.ndim > 1:
        live = np.expand_dims(live, tuple(range(live.ndim - 1, raw.ndim - 1)))
    raw, live = np.broadcast_arrays(raw, live)
    fixed, sharing = np.zeros(raw.shape), live.copy()
    if control_share is not None:
        held = live[..., 0] & live[..., 1:].any(-1)
        fixed[..., 0] = probability("control_share", control_share) * held
        sharing[..., 0] &= ~held
    total = 1 - fixed.sum(-1, keepdims=True)
    count = sharing.sum(-1, keepdims=True)
    if np.any(floor * count > total + 1e-12):
        raise ValueError(
            f"floor={floor} for each of {count.max()} arms is more than there is to share."
        )
    ceiling = np.maximum(cap, total / np.maximum(count, 1))
    return fixed + _share(raw**power, sharing, total, floor, ceiling)


def _share(raw: Array, sharing: Array, total: Array, floor: float, ceiling: Array) -> Array:
    """Hold arms at their limits, taking first whichever side is further over, until all fit."""
    result = np.zeros(raw.shape)
    for _ in range(raw.shape[-1] + 1):
        weights = raw * sharing
        weights = np.where(weights.sum(-1, keepdims=True) > 0, weights, sharing)
        rest = total - (result * ~sharing).sum(-1, keepdims=True)
        summed = weights.sum(-1, keepdims=True)
        shares = rest * (weights / np.where(summed > 0, summed, 1))
        limited = np.clip(shares, floor, ceiling)
        excess = np.where(sharing, limited - shares, 0.0)
        result = np.where(sharing, limited, result)
        held = np.where(excess.sum(-1, keepdims=True) >= 0, excess > 0, excess < 0)
        if not held.any():
            break
        sharing = sharing & ~held
    return result
