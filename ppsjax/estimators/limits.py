"""The orders and lengths that the estimators take."""

from ..engines.lattice import MAX_ORDER
from ..models.aliasing import require_precision
from ..models.checks import require_integer

MAX_SAMPLES = 2**24


def require_length(order: int, shape: tuple[int, ...], check_precision: bool = True) -> int:
    """The order. Raises unless it, and the length along the last axis, are within the limits."""
    order = require_integer("order", order, 0, MAX_ORDER)
    if shape[-1] < order + 2:
        hint = "; time must be the last axis, so transpose it" if max(shape) > shape[-1] else ""
        raise ValueError(
            f"order {order} needs at least {order + 2} samples, but y has shape {shape}{hint}"
        )
    if shape[-1] > MAX_SAMPLES:
        raise ValueError(
            f"y has {shape[-1]:,} samples and the limit is {MAX_SAMPLES:,}: "
            "fit a part of it, or stream it through a filter"
        )
    if check_precision:
        require_precision(order, shape[-1])
    return order
