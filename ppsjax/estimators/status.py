"""What became of each record."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ..runtime.tracing import is_traced
from .messages import MESSAGES

_LOCK = 0.4  # Just under half way from a filter that is lost to one that is right.


class Status(eqx.Module):
    """A code for each record. `str(status)` explains it, `status == Status.OK` compares it, and
    `status[i]` picks a record.

    Args:
        code: Integers of the batch's shape. Each constant of this class names one.

    Examples:
        >>> pps.Status(np.array([0, 4])).name
        ['OK', 'NO_SIGNAL']
    """

    code: Int[Array, "*batch"]

    OK: ClassVar[int] = 0
    NO_DATA: ClassVar[int] = 1
    NOT_FINITE: ClassVar[int] = 2
    MISSING_SAMPLES: ClassVar[int] = 3
    NO_SIGNAL: ClassVar[int] = 4
    LOST_LOCK: ClassVar[int] = 5
    LIKELY_TWIN: ClassVar[int] = 6
    PRECISION_LIMIT: ClassVar[int] = 7
    SEARCH_LIMIT: ClassVar[int] = 8
    TEMPORAL_ALIAS: ClassVar[int] = 9
    SPATIAL_ALIAS: ClassVar[int] = 10
    LEFT_BEHIND: ClassVar[int] = 11
    NOT_PLANE: ClassVar[int] = 12
    END_SLIP: ClassVar[int] = 13
    WANDERS: ClassVar[int] = 14
    UNRESOLVED: ClassVar[int] = 15
    DISTORTED: ClassVar[int] = 16
    BURST: ClassVar[int] = 17
    AT_EDGE: ClassVar[int] = 18

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.code.shape

    @property
    def name(self) -> Any:
        """The name of the code: a string, or nested lists of them for a batch."""
        return np.array(list(MESSAGES))[np.asarray(self.code)].tolist()

    @property
    def message(self) -> Any:
        """What happened and what to do: a string, or nested lists of them for a batch."""
        return np.array(list(MESSAGES.values()))[np.asarray(self.code)].tolist()

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Iterator["Status"]:
        return map(Status, self.code)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __eq__(self, other: Any) -> Any:
        return jnp.equal(self.code, other.code if isinstance(other, Status) else other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __repr__(self) -> str:
        if is_traced(self.code) or not eqx.is_array(self.code):
            return f"Status({self.code!r})"
        counts = np.bincount(np.ravel(self.code), minlength=len(MESSAGES))
        return "\n".join(
            f"{f'{count} × ' if self.shape else ''}{name}: {message}"
            for count, (name, message) in zip(counts, MESSAGES.items())
            if count
        )


def first_fault(*faults: tuple[ArrayLike, ArrayLike]) -> Array:
    """The code of the first (condition, code) whose condition holds, or OK."""
    code = jnp.asarray(Status.OK)
    for condition, value in reversed(faults):
        code = jnp.where(condition, value, code)
    return code.astype(jnp.int32)


def in_lock(borne: Array, predicted: ArrayLike = 1.0) -> Array:
    """Whether a filter is following its signal: whether the recent samples have `borne` out enough
    of what it `predicted`. One that has lost it gets nothing, on average."""
    return borne > _LOCK * predicted


def either(first: Array, second: Array) -> Array:
    """The first code, unless it is OK."""
    return first_fault((first != Status.OK, first), (True, second))
