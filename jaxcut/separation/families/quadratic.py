"""Quadratic forms as sums of squares along their eigenvectors.

Each eigenvector's linear form gets a column, and so does its square. A convex form then has its
tangents, and a concave direction has the secant over its own range, which narrowing shortens.
"""

import collections
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from jaxcut.model.graph import SUM
from jaxcut.separation.factoring import Identity
from jaxcut.separation.lifting import Lifting

# The most variables in one form. Its new rows are dense.
MAX_VARIABLES = 64
# Smaller entries of a unit eigenvector, and smaller shares of the largest eigenvalue, are zero.
NEGLIGIBLE = 1e-7

# A form's column and weight for each pair of atoms.
Form = dict[tuple[int, int], tuple[int, float]]


def lift(lifting: Lifting) -> None:
    graph, seen = lifting.graph, set()
    for node in graph.nodes:
        if node.kind == SUM:
            for form in _forms(lifting, dict(zip(node.operands, node.weights, strict=True))):
                first = next(iter(form.values()))[1]
                if (key := frozenset((t, w / first) for t, w in form.values())) not in seen:
                    seen.add(key)
                    _diagonalise(lifting, form)


def _forms(lifting: Lifting, terms: dict[int, float]) -> Iterator[Form]:
    """The connected parts of a sum's quadratic terms, in which every atom has its square."""
    entries: Form = {}
    for t, weight in terms.items():
        key = lifting.monomials.keys[t]
        if [p for _, p in key] in ([2], [1, 1]) and 1e-30 < abs(weight) < 1e30:
            entries.setdefault((key[0][0], key[-1][0]), (t, weight))
    pairs = [(i, j) for i, j in entries if i != j and (i, i) in entries and (j, j) in entries]
    if not pairs:
        return
    atoms, places = np.unique(pairs, return_inverse=True)
    edges = np.ones(len(pairs)), tuple(places.reshape(-1, 2).T)
    links = scipy.sparse.coo_array(edges, (len(atoms),) * 2)
    labels = scipy.sparse.csgraph.connected_components(links)[1]
    part = dict(zip(atoms.tolist(), labels.tolist(), strict=True))
    forms: dict[int, Form] = collections.defaultdict(dict)
    for (i, j), entry in entries.items():
        if i in part and part[i] == part.get(j):
            forms[part[i]][i, j] = entry
    yield from forms.values()


def _diagonalise(lifting: Lifting, form: Form) -> None:
    """The squares differ from the form by x' R x, which is within Σᵢ (Σⱼ |Rᵢⱼ|) xᵢ² of zero."""
    atoms = [i for i, j in sorted(form) if i == j]
    if len(atoms) > MAX_VARIABLES or not lifting.has_room(2 * len(atoms)):
        return
    Q = np.zeros((len(atoms),) * 2)
    for (i, j), (_, weight) in form.items():
        Q[atoms.index(i), atoms.index(j)] = weight / 2
    values, vectors = np.linalg.eigh(Q := Q + Q.T)
    vectors = np.where(np.abs(vectors) < NEGLIGIBLE, 0, vectors)
    values = np.where(np.abs(values) < NEGLIGIBLE * np.abs(values).max(), 0, values)
    rounding = (
        (len(atoms) + 4) * np.finfo(float).eps * (np.abs(vectors * values) @ np.abs(vectors.T))
    )
    error = 2 * (np.abs(Q - (vectors * values) @ vectors.T) + rounding).sum(1)

    terms = dict(form.values())
    for value, vector in zip(values.tolist(), vectors.T.tolist(), strict=True):
        if value:
            linear = lifting.registry.add_sum(
                {i: w for i, w in zip(atoms, vector, strict=True) if w}
            )
            lifting.monomials.update()
            square = lifting.product(linear, linear)
            if square in terms:
                return
            terms[square] = -value
    slack = {form[i, i][0]: own for i, own in zip(atoms, error.tolist(), strict=True)}
    lifting.identities.append(Identity(terms, slack))
