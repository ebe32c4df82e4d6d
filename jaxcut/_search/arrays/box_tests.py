"""`verify` for a search on arrays: its bounds and narrowed boxes, tested at exact points."""

import numpy as np

from jaxcut._backend.namespace import on_numpy
from jaxcut._search.arrays.array_search import ArraySearch
from jaxcut._search.results import Verification
from jaxcut._verify.exact_arrays import ExactArrays

# The points that are drawn in a box, of which the lowest are evaluated exactly.
DRAWN = 32


def verified(search: ArraySearch, bound: float) -> Verification:
    """Test the search's `witnesses`, and the final bound at the same points."""
    exact, (least, most) = ExactArrays(search.task.function), search.task.sides[..., 0].tolist()
    failures, tested, evaluations = [], [], 0
    for boxes, cutoff in search.witnesses:
        found = search.expanded(boxes, cutoff)
        for box, own, kept, point in zip(boxes, found.bound, found.boxes, found.point, strict=True):
            tested.append(False)
            for x in _hardest(search, box, kept, point):
                evaluations += 1
                if (values := exact.at(x)) is None:
                    continue
                (value,), rows = values
                if not all(p <= y <= q for p, y, q in zip(least, rows, most, strict=True)):
                    continue
                tested[-1], is_cut = True, not ((kept[0] <= x) & (x <= kept[1])).all()
                if value < (floor := float(max(own, bound, cutoff if is_cut else -np.inf))):
                    failures.append(f"f is {float(value)} at {x.tolist()}, below its bound {floor}")
    outcome = "refuted" if failures else "confirmed"
    return Verification(outcome, bound, sum(tested), tested.count(False), evaluations, (*failures,))  # type: ignore[arg-type]


@on_numpy()
def _hardest(
    search: ArraySearch, box: np.ndarray, kept: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """The lowest of some points in the box, and the lowest of those that narrowing removed."""
    shares = np.random.default_rng(0).uniform(-0.25, 1.25, (DRAWN, len(point))).clip(0, 1)
    x = np.r_[[point], box[0] + shares * (box[1] - box[0])]
    x = np.where(search.model.integer, np.round(x), x).clip(*box)
    value, miss = search.task.tried(x.T)
    order = np.lexsort((value, miss))
    is_cut = ((x < kept[0]) | (x > kept[1])).any(1)
    return x[np.unique(np.r_[order[:1], order[is_cut[order]][:1]])]
