"""Feasible points of an array program: from samples, and by local searches on NumPy."""

import functools
import math
import warnings
from typing import Any

import numpy as np

from jaxcut._backend import chunks, stopping
from jaxcut._backend.namespace import on_numpy
from jaxcut._backend.types import Float
from jaxcut._model.array_values import values_at
from jaxcut._search.arrays.dives import ArrayTask

# A derivative comes from two points that are this share of the box to each side.
STEP = 1e-6
ITERATIONS = 100
# The numbers that a chunk of points may keep in memory.
CHUNK_FLOATS = 2**22

Point = Float[np.ndarray, " variables"]


class ArrayPoints:
    """The best feasible point so far, and its objective."""

    def __init__(self, task: ArrayTask, box: Float[np.ndarray, "2 variables"]) -> None:
        self._task, self._box = task, box
        self._chunk = max(CHUNK_FLOATS // max(task.function.program.elements, 1), 1)
        self.value = math.inf
        self.x: Point | None = None

    def keep(self, value: float, x: Point) -> None:
        if value < self.value:
            self.value, self.x = float(value), np.array(x)

    @on_numpy()
    def offer(self, points: Float[np.ndarray, "batch variables"]) -> Float[np.ndarray, " batch"]:
        """Keep the best that is feasible, and return a merit for each, which is least if best."""
        points = np.where(self._task.integer.T, np.round(points), points).clip(*self._box)
        value, miss = chunks.in_chunks(
            self._task.tried, [points.T], self._chunk, axis=-1, fills=False
        )
        best = np.where(miss == 0, value, np.inf).argmin()
        self.keep(value[best] if miss[best] == 0 else math.inf, points[best])
        return value + miss

    @on_numpy()
    def polish(self, start: Point) -> None:
        """SLSQP in the unit box, with the integers fixed."""
        import scipy.optimize  # It is slow to import.

        start = np.where(self._task.integer[:, 0], np.round(start), start).clip(*self._box)
        is_free = ~self._task.integer[:, 0] & (self._box[0] < self._box[1])
        lower, width = self._box[0, is_free], np.diff(self._box[:, is_free], axis=0)[0]
        (least, most), n = self._task.sides[..., 0], len(lower)

        def points(z: np.ndarray) -> np.ndarray:
            x = np.tile(start, (len(z), 1))
            x[:, is_free] = lower + width * z
            return x.clip(*self._box)

        def sweep(x: np.ndarray) -> np.ndarray:
            objective, rows, undefined = values_at(self._task.function, x)
            return np.where(undefined < 0.5, np.concatenate([objective, rows]), np.nan)

        @functools.lru_cache(maxsize=1)
        def linearised(key: bytes) -> np.ndarray:
            """For the objective and each row, its value and then its slopes."""
            stopping.check()
            z = (np.frombuffer(key) + STEP * np.r_[np.zeros((1, n)), np.eye(n), -np.eye(n)]).clip(
                0, 1
            )
            y = chunks.in_chunks(sweep, [points(z).T], self._chunk, axis=-1, fills=False)
            # Beside the edge of a domain, one side has to do.
            is_known, here = np.isfinite(y[:, 1:]), np.tile(z[0], 2)
            ends = np.where(is_known, y[:, 1:], y[:, :1])
            places = np.where(is_known, np.r_[z[1 : n + 1].diagonal(), z[n + 1 :].diagonal()], here)
            slopes = (ends[:, :n] - ends[:, n:]) / (places[:, :n] - places[:, n:])
            return np.c_[y[:, 0], np.where(np.isfinite(slopes), slopes, 0)]

        z = ((start[is_free] - lower) / width).clip(0, 1)
        if not n or not np.isfinite((first := linearised(z.tobytes()))[:, 0]).all():
            self.offer(start[None])
            return
        scale = np.maximum(np.abs(first).max(1), 1e-100)

        def rows(
            z: np.ndarray, chosen: np.ndarray, sides: np.ndarray, signs: np.ndarray
        ) -> np.ndarray:
            own = linearised(z.tobytes())[chosen]
            own[:, 0] = np.nan_to_num(
                signs * (own[:, 0] - sides), nan=1e30 * (-1 if chosen.any() else 1)
            )
            own[:, 1:] *= signs[:, None]
            return own / scale[chosen, None]

        def condition(kind: str, *parts: tuple[np.ndarray, np.ndarray, int]) -> dict:
            chosen = np.concatenate([1 + np.flatnonzero(mask) for mask, _, _ in parts])
            sides = np.concatenate([side[mask] for mask, side, _ in parts])
            signs = np.concatenate([np.full(mask.sum(), sign) for mask, _, sign in parts])
            own = functools.partial(rows, chosen=chosen, sides=sides, signs=signs)
            return {"type": kind, "fun": lambda z: own(z)[:, 0], "jac": lambda z: own(z)[:, 1:]}

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            own = rows(z, np.zeros(1, int), np.zeros(1), np.ones(1))[0]
            return own[0], own[1:]

        is_equal = least == most
        conditions: Any = [
            condition("eq", (is_equal, least, 1)),
            condition(
                "ineq",
                (~is_equal & (least > -np.inf), least, 1),
                (~is_equal & (most < np.inf), most, -1),
            ),
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = scipy.optimize.minimize(
                objective,
                z,
                jac=True,
                method="SLSQP",
                bounds=[(0, 1)] * n,
                constraints=conditions if len(least) else [],
                options={"maxiter": ITERATIONS, "ftol": 1e-13},
            )
        self.offer(points(np.array([z, np.nan_to_num(found.x)])))
