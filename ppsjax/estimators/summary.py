"""A result as a short table with its status in words, for a terminal or a notebook."""

import html
import math
from typing import Self

import equinox as eqx
import jax
import numpy as np

from ..runtime.tracing import is_traced
from .digits import aligned, with_error
from .status import Status

_RECORDS_SHOWN = 5


def plus_minus(value: float, std: float) -> str:
    """A value with its uncertainty."""
    return " ± ".join(with_error(float(value), float(std)))


class Summarised(eqx.Module):
    """The base of the results that show themselves as a table."""

    status: eqx.AbstractVar[Status]

    def _rows(self) -> list[dict[str, str]]:
        """The table of one record."""
        raise NotImplementedError

    def _by_record(self) -> Self:
        """The same, with the batch's axes in every leaf."""
        return self

    def _table(self) -> list[list[str]] | None:
        """The header and the first records' rows, or None if the values are not a plain result."""
        records = self._by_record() if isinstance(self.status, Status) else self
        leaves = jax.tree.leaves(records)
        if is_traced(leaves) or not all(map(eqx.is_array, leaves)) or self.status is None:
            return None
        batch = self.status.shape
        if any(leaf.shape[: len(batch)] != batch for leaf in leaves):
            return None
        rows = []
        for flat in range(min(math.prod(batch), _RECORDS_SHOWN)):
            index = np.unravel_index(flat, batch)
            record = jax.tree.map(lambda leaf, at=index: np.asarray(leaf[at]), records)
            label = {"record": ", ".join(map(str, index))} if batch else {}
            with jax.numpy_dtype_promotion("standard"):
                rows += [label | row | {"status": record.status.name} for row in record._rows()]
        header = list(dict.fromkeys(key for row in rows for key in row))
        return [header, *([row.get(key, "") for key in header] for row in rows)]

    def _title(self) -> str:
        count = math.prod(self.status.shape)
        shown = f", of which the first {_RECORDS_SHOWN}" if count > _RECORDS_SHOWN else ""
        return type(self).__name__ + (f": {count:,} records{shown}" if self.status.shape else "")

    def __repr__(self) -> str:
        table = self._table()
        if table is None:
            return eqx.tree_pformat(self)
        return "\n".join([self._title(), *aligned(table), repr(self.status)])

    def _repr_html_(self) -> str | None:
        table = self._table()
        if table is None:
            return None
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for row, tag in zip(table, ["th"] + ["td"] * len(table))
        )
        words = html.escape(repr(self.status)).replace("\n", "<br>")
        return f"<b>{self._title()}</b><table>{rows}</table><p>{words}</p>"
