"""Users' arrays, with the batch first, on their way to kernels, which take chunks with it last."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcut.envelopes.settings import kernel_settings
from jaxcut.envelopes.stages import is_traced
from jaxcut.propagation.intervals import Interval, rounded

# Kernels are compiled for these numbers of points.
CHUNKS = (8, 64, 512)
# The most numbers that a chunk larger than the smallest may keep in memory: 256 MB in float64.
CHUNK_FLOATS = 2**25

Batch = Float[np.ndarray | jax.Array, "batch entries"]


class Call:
    """The context of one call: on the host in float64, or traced in the user's own precision.

    `size` is the padded number of columns, and `arguments` are what the user passed.
    """

    def __init__(self, size: int, *arguments: Any) -> None:
        self._size = size
        self.traced = is_traced(*(x for x in arguments if isinstance(x, jax.Array)))
        self.arrays: Any = jnp if self.traced else np
        self._settings = kernel_settings(float64=not self.traced)

    def __enter__(self) -> Self:
        self._settings.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._settings.__exit__(*error)

    def points(
        self, label: str, values: ArrayLike, names: Sequence[str], widths: dict[str, int]
    ) -> Batch:
        """Checked rows, from one row or a batch. `widths` names the allowed lengths of a row."""
        rows = self._rows(label, values, widths)
        if not self.traced:
            _refuse(~np.isfinite(rows), label, rows, names)
        return rows

    def bounds(
        self,
        lower: ArrayLike | None,
        upper: ArrayLike | None,
        names: Sequence[str],
        widths: dict[str, int],
        batch: int | None,
    ) -> tuple[Batch, Batch]:
        """Checked bounds, both with one row or both with `batch` rows. None bounds no column."""
        ends = []
        for label, given in (("lower", lower), ("upper", upper)):
            rows = np.zeros((1, 0)) if given is None else self._rows(label, given, widths)
            batch = len(rows) if batch is None and len(rows) != 1 else batch
            if len(rows) not in (1, batch):
                allowed = "one box" if batch == 1 else f"one box, or {batch}"
                raise ValueError(f"{label} has {len(rows)} rows, but must give {allowed}")
            if not self.traced:
                _refuse(np.isnan(rows), label, rows, names)
            ends.append(rows)
        count = batch if any(len(rows) != 1 for rows in ends) else 1
        lower, upper = (self.arrays.broadcast_to(x, (count, x.shape[1])) for x in ends)
        return lower, upper

    def in_chunks(
        self,
        kernel: Callable[..., Any],
        arrays: Sequence[Batch],
        floats: int,
        lanes: int | None = None,
    ) -> Any:
        """Join the kernel's results, which have the batch first, on chunks of the arrays.

        The first array sets the batch, and another may have one row that all points share. `floats`
        estimates the memory that a point needs.
        """
        batch = len(arrays[0])
        fitting = [n for n in CHUNKS if n * floats <= CHUNK_FLOATS and n <= 2 * batch]
        lanes = lanes or max(fitting, default=CHUNKS[0])
        if self.traced:
            return _traced_chunks(kernel, arrays, max(min(lanes, batch), 1), batch)
        whole = None
        for start in range(0, max(batch, 1), lanes):
            result = jax.device_get(
                kernel(*(_rows_of(x, start + np.arange(lanes)) for x in arrays))
            )
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty((batch, *x.shape[1:]), x.dtype), result)
            for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
                target[start : start + lanes] = part[: batch - start]
        return whole

    def columns(self, rows: Batch, filler: float = 0.0) -> Float[Array, "size batch"]:
        """The transpose, padded."""
        if self.traced:
            width = [(0, self._size - rows.shape[1]), (0, 0)]
            return jnp.pad(jnp.asarray(rows).T, width, constant_values=filler)
        result = np.full((self._size, len(rows)), filler)
        result[: rows.shape[1]] = rows.T
        return jax.device_put(result)

    def box(self, lower: Batch, upper: Batch) -> Interval:
        """Boxes as columns, unbounded where they give no bounds."""
        if not self.traced:
            lower, upper = rounded(Interval(lower, upper), np.dtype(float))  # type: ignore[arg-type]
        return Interval(self.columns(lower, -np.inf), self.columns(upper, np.inf))

    def _rows(self, label: str, values: ArrayLike, widths: dict[str, int]) -> Batch:
        try:
            array = values if isinstance(values, jax.core.Tracer) else np.asarray(values, float)
        except (TypeError, ValueError):
            raise ValueError(f"{label} must be an array of numbers") from None
        if array.ndim not in (1, 2) or array.shape[-1] not in widths.values():
            wanted = " or ".join(f"(batch, {size} {what})" for what, size in widths.items())
            raise ValueError(f"{label} has shape {array.shape}, not {wanted}")
        if self.traced and label in ("lower", "upper") and isinstance(array, np.ndarray):
            outward = rounded(Interval(array, array), jax.dtypes.canonicalize_dtype(float))  # type: ignore[arg-type]
            array = getattr(outward, label)
        return self.arrays.atleast_2d(self.arrays.asarray(array, float))


def _refuse(wrong: np.ndarray, label: str, rows: Batch, names: Sequence[str]) -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        value = "NaN" if np.isnan(rows[row, column]) else rows[row, column]
        raise ValueError(f"{label}[{row}, {column}], the entry for {names[column]!r}, is {value}")


def _rows_of(array: Batch, rows: np.ndarray) -> Batch:
    if len(array) == 0:
        return np.zeros((len(rows), array.shape[1]))
    return array[np.minimum(rows, len(array) - 1)]


def _traced_chunks(
    kernel: Callable[..., Any], arrays: Sequence[Batch], lanes: int, batch: int
) -> Any:
    rows = np.arange(-(-max(batch, 1) // lanes) * lanes).reshape(-1, lanes)
    chunks = [_rows_of(x, rows.ravel()).reshape(*rows.shape, x.shape[1]) for x in arrays]
    results = jax.lax.map(lambda chunk: kernel(*chunk), chunks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:batch], results)
