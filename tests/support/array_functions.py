"""Functions of three variables with arrays inside: everyday idioms, and random ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jax.scipy import linalg, special, stats

_RNG = np.random.default_rng(0)
W, V = _RNG.normal(size=(8, 3)), _RNG.normal(size=8)
T = np.linspace(0, 2, 8)
GRAM = np.exp(-((T[:, None] - T) ** 2)) + 0.1 * np.eye(8)
FACTOR = np.linalg.cholesky(GRAM)
KNOTS, TABLE = np.array([-1.5, -0.2, 0.0, 0.7, 2.0]), np.array([1.0, -2.0, 0.5, 0.0, 3.0])
KERNEL, POOL = _RNG.normal(size=(4, 1, 2, 2)), ((1, 1, 3, 2), (1, 1, 2, 2))


def z(x):
    """Each element changes its sign in the box [-2, 2]³."""
    return W @ x + V / 4


def improvement(x):
    k = jnp.exp(-((T - x[0]) ** 2) - x[1] ** 2 / 9)
    mean = k @ np.linalg.solve(GRAM, V) + x[2] / 9
    spread = jnp.sqrt(1 - jnp.sum(linalg.solve_triangular(FACTOR, k, lower=True) ** 2))
    u = (0.3 - mean) / spread
    return spread * (u * stats.norm.cdf(u) + stats.norm.pdf(u))


def huber(x):
    return jnp.where(abs(z(x)) < 0.5, z(x) ** 2 / 2, 0.5 * (abs(z(x)) - 0.25))


def safe_root(x):
    return jnp.where(z(x) > 0, jnp.sqrt(jnp.where(z(x) <= 0, 1.0, z(x))), 0.0)


def image(x):
    return jnp.sin(jnp.outer(z(x), T[:4] + x[0])).reshape(1, 2, 4, 4)


def convolution(x):
    padding, options = ((1, 0), (1, 2)), {"rhs_dilation": (1, 2), "feature_group_count": 2}
    return lax.conv_general_dilated(image(x), KERNEL, (2, 1), padding, (2, 1), **options)


def layer_norm(x):
    return (z(x) - z(x).mean()) * lax.rsqrt(z(x).var() + 1e-2)


def integrator(x):
    def slope(y, t):
        return jnp.array([y[1], -(2 + x[0]) * jnp.sin(y[0]) - (2 + x[1]) / 4 * y[1] + t])

    def heun(y, t):
        ahead = y + 0.2 * slope(y, t)
        y = y + 0.1 * (slope(y, t) + slope(ahead, t + 0.2))
        return y, y[0]

    return lax.scan(heun, jnp.array([x[2], 0.0]), T)[1]


def recurrence(x):
    """It has a counter, a stack of variables, a carry that starts constant, and a domain."""

    def step(state, entry):
        count, total = state
        return (count + 1, jnp.log(2 + total * entry / 2) * x[count % 3] / 2), (total, count)

    (_, last), (path, counts) = lax.scan(step, (0, 0.5), z(x), reverse=True)
    return path * counts + last


IDIOMS = {
    "solve": lambda x: jnp.linalg.solve(GRAM + np.triu(GRAM), jnp.tanh(z(x))),
    "solve_triangular": lambda x: linalg.solve_triangular(FACTOR, z(x) ** 2, lower=True, trans=1),
    "cho_solve": lambda x: linalg.cho_solve((FACTOR, True), jnp.outer(z(x), x)),
    "cdf": lambda x: stats.norm.cdf(z(x), 0.3, 0.5),
    "logcdf": lambda x: stats.norm.logcdf(z(x)),
    "improvement": improvement,
    "huber": huber,
    "safe root": safe_root,
    "plain guard": lambda x: jnp.where(z(x) > 0.1, jnp.log(z(x)), -3.0),
    "jump": lambda x: jnp.where((z(x) >= 0) & ~(x[0] > x[1]) | (x[2] == 0), x[0], 1 - z(x)),
    "indicator": lambda x: (z(x) > 0) * x[0] + jnp.any(z(x) > 2) - jnp.all(x < 1) * 1.0,
    "cond": lambda x: lax.cond(x[0] > x[1], jnp.sin, jnp.square, z(x)),
    "switch": lambda x: lax.switch((x > 0).sum(), [jnp.sin, jnp.cos, jnp.abs, jnp.tanh], z(x)),
    "nan_to_num": lambda x: jnp.nan_to_num(jnp.sqrt(z(x)), nan=-1.0),
    "undefined test": lambda x: jnp.where(jnp.sqrt(z(x)) <= 1, 1.0, -x[0]),
    "missing data": lambda x: jnp.nansum((z(x) - np.where(V > 0, V, np.nan)) ** 2),
    "zero base": lambda x: T ** (x[0] + 2) * x[1],
    "hill": lambda x: 1 / (1 + (T / (x[0] + 2.5)) ** (x[1] + 2.5)),
    "any base": lambda x: z(x) ** x[0],
    "exponents": lambda x: z(x) ** np.arange(8) + (x[0] + 2) ** np.linspace(0, 3, 24)[:, None],
    "interp": lambda x: jnp.interp(z(x), KNOTS, TABLE),
    "interp ends": lambda x: jnp.interp(z(x), KNOTS, TABLE * x[0], left="extrapolate", right=-4.0),
    "interp values": lambda x: jnp.interp(T - 0.5, KNOTS, z(x)[:5]),
    "sort": lambda x: jnp.sort(jnp.outer(z(x), x), 0),
    "median": lambda x: jnp.median(abs(z(x))) + jnp.quantile(z(x), 0.3),
    "top_k": lambda x: lax.top_k(jnp.sin(z(x)), 3)[0],
    "extremes": lambda x: jnp.outer(z(x), x).max(0) - (z(x) ** 2).min(),
    "running": lambda x: jnp.cumsum(z(x) ** 2) + lax.cummin(z(x)) + jnp.cumprod(jnp.sin(z(x))),
    "product": lambda x: jnp.prod(jnp.cos(z(x))[1:]),
    "updates": lambda x: z(x).at[np.array([1, 1, 5])].add(x**2).at[np.array([0, 0, 3])].mul(V[:3]),
    "sign": lambda x: jnp.sign(z(x)) * x[0],
    "arctan2": lambda x: jnp.arctan2(z(x), x[0]),
    "sinc": lambda x: jnp.sinc(z(x)),
    "cbrt": lambda x: jnp.cbrt(z(x)),
    "gammaln": lambda x: special.gammaln(z(x) + 1.1),
    "entr": lambda x: special.entr(abs(z(x))) + special.xlogy(T, T * abs(x[0] + 3)),
    "poles": lambda x: 1 / z(x) + z(x) ** -2 + jnp.tan(z(x)),
    "convolution": convolution,
    "max pool": lambda x: lax.reduce_window(image(x), -np.inf, lax.max, *POOL, "SAME"),
    "mean pool": lambda x: lax.reduce_window(image(x), 0.0, lax.add, *POOL, "VALID"),
    "softmax": lambda x: nn.softmax(300 * jnp.outer(x, T), 0),
    "masked softmax": lambda x: nn.softmax(jnp.where(V > 0, z(x), -np.inf)),
    "logsumexp": lambda x: nn.logsumexp(-900 * z(x) ** 2) + nn.log_softmax(z(x)),
    "activations": lambda x: nn.gelu(z(x)) + nn.silu(z(x)) - nn.elu(z(x)) - nn.softplus(z(x)),
    "layer norm": layer_norm,
    "integrator": integrator,
    "recurrence": recurrence,
}  # fmt: skip

UNARY = (
    *(jnp.sin, jnp.cos, jnp.tanh, jnp.exp, jnp.abs, jnp.square, jnp.arctan, jnp.arcsinh),
    *(jnp.sinc, jnp.cbrt, jnp.sort, jnp.cumsum, nn.relu, nn.sigmoid, nn.softplus, nn.softmax),
    *(special.erf, special.erfc, jnp.square, jnp.sign),
    lambda y: jnp.log(y + 3),
    lambda y: jnp.sqrt(y + 2),
    lambda y: 1 / (y + 1.5),
    lambda y: y**3,
    lambda y: y - y.mean(),
    lambda y: y / (1 + abs(y).max()),
    lambda y: lax.scan(lambda c, u: (jnp.sin(c + u), c * u), y[0], y)[1],
)
BINARY = (
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.multiply, jnp.maximum, jnp.minimum),
    lambda p, q: jnp.where(p > q, p * q, q),
)


def random_function(seed):
    """A few random steps on vectors of length 6, and a weighted sum or a sum of squares."""

    def f(x):
        rng = np.random.default_rng(seed)
        pool = [
            rng.normal(size=(6, 3)) @ x / 2 + rng.normal(size=6) / 2,
            x[rng.integers(3, size=6)],
        ]
        for _ in range(rng.integers(2, 7)):
            last, other, kind = pool[-1], pool[rng.integers(len(pool))], rng.random()
            if kind < 0.55:
                pool.append(UNARY[rng.integers(len(UNARY))](last))
            elif kind < 0.85:
                pool.append(BINARY[rng.integers(len(BINARY))](last, other))
            else:
                pool.append(rng.normal(size=(6, 6)) @ last / 2 + other * rng.normal(size=6))
        weights = rng.normal(size=6)
        return pool[-1] @ weights if seed % 2 else jnp.sum((pool[-1] - weights) ** 2)

    return f


def random_boxes(rng, count, least=-3):
    """Of all sizes in [-2, 2]³. Some are flat, and many hold zero or have it at an end."""
    width = 4 * 10 ** rng.uniform(least, 0, (count, 1)) * rng.uniform(0.3, 1, (count, 3))
    width *= rng.random((count, 3)) > 0.05
    lower = rng.uniform(-2, 2 - width)
    lower = np.where(
        rng.random((count, 1)) < 0.25, -width * rng.choice([0, 0.3, 1], (count, 3)), lower
    )
    return lower.clip(-2, 2), (lower + width).clip(-2, 2)


def points_in(rng, lower, upper, count):
    """With the shape (boxes, count, 3). Many are on faces and at corners."""
    shares = rng.uniform(-0.4, 1.4, (len(lower), count, 3)).clip(0, 1)
    x = lower[:, None] + shares * (upper - lower)[:, None]
    return x.clip(lower[:, None], upper[:, None])


def sampled(f, x):
    """JAX's own values, in float64."""
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(f))(x.reshape(-1, x.shape[-1])))
    return values.reshape(*x.shape[:-1], -1)
