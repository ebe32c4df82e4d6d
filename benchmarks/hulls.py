"""Time the covering, disjunctive and product kernels beside plain NumPy on one point at a time.

    python benchmarks/hulls.py [--only NAME] [--terms 8] [--growth 4,16,64,256]

Each NumPy version takes one point, works on all its terms at once, and returns the cut. It has no
checks and no margins for rounding. Both must agree on the violation before either is timed.
"""

import argparse
import os
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxcut import envelopes
from jaxcut.envelopes._integer_covering import facets

BATCH, NUMPY_POINTS = 65_536, 500


def integer_chords(x, y, r, upper=np.inf):
    """Rahman and Mahajan's Algorithms 1 and 2, at a point without zeros."""
    k = np.clip(np.floor(0.5 + np.sqrt(np.maximum(4 * x * r / y - 1, 0)) / 2), 1, upper)
    k = np.stack([k, np.minimum(k + 1, upper)])
    alpha, beta = 1 / (2 * k - 1), k * (k - 1) / (r * (2 * k - 1))
    values = alpha * x + beta * y
    is_first = values[0] <= values[1]
    alpha, beta = np.where(is_first, *alpha), np.where(is_first, *beta)
    if upper < np.inf:
        is_bound = upper * y / r < values.min(0)
        alpha, beta = np.where(is_bound, 0, alpha), np.where(is_bound, upper / r, beta)
    return 1 - alpha @ x - beta @ y, alpha, beta


def unbounded(n, rng):
    return (
        lambda x, y: envelopes.covering_cut(x, y, 20, integer=True),
        lambda x, y: integer_chords(x, y, 20),
        rng.uniform(0.01, 6, (2, n, BATCH)),
    )


def bounded(n, rng):
    return (
        lambda x, y: envelopes.covering_cut(x, y, 20, x_bounds=(0, 6), integer=True),
        lambda x, y: integer_chords(x, y, 20, 6),
        rng.uniform(0.01, 6, (2, n, BATCH)),
    )


def in_a_box(n, rng):
    a, b, c = rng.uniform(1, 3, (3, n))
    r = (a + b + c).sum() + 40

    def one(x, y):
        x, y, on_x, on_y, rest = x - 1, y - 1, b + a, c + a, r - (a + b + c).sum()
        linear = on_x * x + on_y * y
        root = np.sqrt(linear**2 + 4 * a * rest * x * y)
        alphas = [(on_x + (linear * on_x + 2 * a * rest * y) / root) / 2, on_x + 5 * a, on_x]
        betas = [(on_y + (linear * on_y + 2 * a * rest * x) / root) / 2, on_y, on_y + 5 * a]
        best = (np.array(alphas) * x + np.array(betas) * y).argmin(0)
        alpha, beta = np.choose(best, alphas) / rest, np.choose(best, betas) / rest
        return 1 - alpha @ x - beta @ y, alpha, beta, 1 + alpha.sum() + beta.sum()

    box = {"x_bounds": (1, 6), "y_bounds": (1, 6)}
    return (
        lambda x, y: envelopes.covering_cut(x, y, r, a=a, b=b, c=c, **box),
        one,
        rng.uniform(1.01, 6, (2, n, BATCH)),
    )


def pure_integer(n, rng):
    table = facets(20)

    def one(x, y):
        alpha, beta = table[(table @ np.stack([x, y])).argmin(0)].T
        return 1 - alpha @ x - beta @ y, alpha, beta

    points = rng.uniform(0.01, 6, (2, n, BATCH))
    return lambda x, y: envelopes.integer_covering_cut(x, y, 20), one, points


def polynomial(n, rng):
    exponents, c = rng.integers(1, 4, (n, 2)).astype(float), rng.uniform(1, 3, n)

    def one(z):
        degree = exponents.sum(1)
        means = (c * (z**exponents).prod(1) / 20) ** (1 / degree)
        return 1 - means.sum(), (means / degree)[:, None] * exponents / z

    points = rng.uniform(0.01, 6, (1, n, 2, BATCH))
    return lambda z: envelopes.polynomial_covering_cut(z, exponents, 20, c=c), one, points


def orthogonal(n, rng):
    """Each piece is x y >= 20 and x + y <= 12. NumPy is given the slopes."""

    def t(z):
        return jnp.sqrt(z[:, 0] * z[:, 1] / 20)

    def v(z):
        return -(z[:, 0] + z[:, 1]) / 12

    def one(z):
        heights, falls = np.sqrt(z[:, 0] * z[:, 1] / 20), -z.sum(1) / 12
        on_t, on_v = heights[:, None] / (2 * z), np.full(z.shape, -1 / 12)
        worst = np.arange(n) == (heights + falls).argmin()
        rows = [
            (1 - heights.sum(), on_t),
            (-1 - falls[falls < 0].sum(), on_v * (falls < 0)[:, None]),
            (-(heights + falls).min(), (on_t + on_v) * worst[:, None]),
        ]
        return max(rows, key=lambda row: row[0])

    points = rng.uniform(0.01, 12 / n, (1, n, 2, BATCH))
    return lambda z: envelopes.orthogonal_cut(z, t, v), one, points


def split(n, rng):
    """One cone, and a split for each point. NumPy is given the inverse."""
    A, apex = np.eye(n) + rng.normal(size=(n, n)) / (4 * n), rng.random(n)
    b, inverse, pi = A @ apex, np.linalg.inv(A), rng.integers(1, 4, (n, BATCH)).astype(float)
    middle = apex @ pi

    def one(x, pi, low, high):
        gamma = pi @ inverse
        weights = np.maximum(gamma / (gamma @ b - low), gamma / (gamma @ b - high))
        coefficients, lower = -weights @ A, 1 - weights @ b
        return lower - coefficients @ x, coefficients, lower

    points = rng.random((n, BATCH)), pi, middle - 0.3, middle + 0.7
    return lambda x, pi, *ends: envelopes.split_cut(x, A, b, pi, ends), one, points


def minimum(n, rng):
    def one(c, d):
        k = np.clip(np.floor(np.sqrt(20 * d / np.abs(c))) + np.arange(2)[:, None], 1, 6)
        k = np.where(c < 0, 6, k)
        extra = np.maximum(c, 0) * k + 20 * d / k
        which, best = np.unravel_index(extra.argmin(), extra.shape)
        x, y = np.where(c < 0, 6.0, 0), np.zeros(n)
        x[best], y[best] = k[which, best], 20 / k[which, best]
        return c @ x + d @ y, x, y

    costs = rng.uniform(-1, 5, (n, BATCH)), rng.uniform(0.1, 5, (n, BATCH))
    return lambda c, d: envelopes.covering_minimum(c, d, 20, upper=6), one, costs


def product(n, rng):
    """n products on the unit square, with 0.2 <= z <= 0.7: Proposition 3."""
    low, high = 0.2, 0.7

    def side(x, y):
        root = np.sqrt(np.maximum((high * x - y) ** 2 + 4 * low * (1 - x) * (high - y), 1e-30))
        on_x = (high - (high * (high * x - y) - 2 * low * (high - y)) / root) / 2
        on_y = (1 + (high * x - y + 2 * low * (1 - x)) / root) / 2
        return on_x, on_y, high - on_x - on_y * high

    def one(x, y, z):
        scale, ratio = (low**0.5 + high**0.5) / 2, np.sqrt(y / x)
        centre = scale * ratio, scale / ratio, np.full(n, -((low * high) ** 0.5))
        right, left = np.array(side(x, y)), np.array(side(y, x))[[1, 0, 2]]
        roof = np.where(y <= high * x, right, np.where(x <= high * y, left, centre))
        fixed = [[-1, -1, 1, -1], [-low, -low, 1, -low * low], [low, 1, -1, low], [1, low, -1, low]]
        fixed += [[0, 0, 1, low], [0, 0, -1, -high]]
        rows = np.broadcast_to(np.array(fixed)[..., None], (6, 4, n))
        rows = np.r_[rows, [[roof[0], roof[1], -np.ones(n), -roof[2]]]]
        violations = rows[:, 3] - rows[:, 0] * x - rows[:, 1] * y - rows[:, 2] * z
        return violations.max(0), rows[violations.argmax(0), :, np.arange(n)]

    def kernel(x, y, z):
        return envelopes.product_cut(x, y, z, (0, 1), (0, 1), (low, high))

    x = rng.uniform(0.25, 1, (n, BATCH))
    return kernel, one, (x, rng.uniform(low / x, 1), rng.random((n, BATCH)))


CASES = unbounded, bounded, in_a_box, pure_integer, polynomial, orthogonal, split, minimum, product


def seconds(call, budget=1.0):
    times, start = [], time.perf_counter()
    while len(times) < 5 or time.perf_counter() - start < budget:
        before = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - before)
    return statistics.median(times)


def measure(case, n):
    """Nanoseconds a point, for NumPy and for the kernel."""
    kernel, one, arrays = case(n, np.random.default_rng(0))
    points = [[np.array(x[..., i]) for x in arrays] for i in range(NUMPY_POINTS)]
    on_device = list(map(jnp.asarray, arrays))
    result = kernel(*on_device)
    got = np.asarray(result.value if case is minimum else result.violation)[..., :NUMPY_POINTS]
    both = np.array([got.T, [one(*point)[0] for point in points]])
    np.testing.assert_allclose(*(np.maximum(both, 0) if case is product else both), atol=1e-6)
    plain = seconds(lambda: [one(*point) for point in points] and None) / NUMPY_POINTS
    return 1e9 * plain, 1e9 * seconds(lambda: kernel(*on_device)) / BATCH


def main():
    os.environ.setdefault("JAXCUT_BACKEND", "jax")  # These figures are of compiled code.
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=[case.__name__ for case in CASES], nargs="+")
    parser.add_argument("--terms", type=int, default=8)
    parser.add_argument("--growth", default="4,16,64,256")
    options = parser.parse_args()
    sizes = [int(n) for n in options.growth.split(",") if n]
    jax.config.update("jax_enable_x64", True)
    header = "kernel", "NumPy, ns", "jaxcut, ns", "speed-up", *(f"n = {n}" for n in sizes)
    print("| " + " | ".join(header) + " |\n|---" + "|--:" * (len(header) - 1) + "|")
    for case in CASES:
        if not options.only or case.__name__ in options.only:
            plain, own = measure(case, options.terms)
            cells = [case.__name__, f"{plain:,.0f}", f"{own:.0f}", f"{plain / own:.0f}"]
            for n in sizes:
                plain, own = measure(case, n)
                cells.append(f"{own / n:.1f} ({plain / own:.0f})")
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
