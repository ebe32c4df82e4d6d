"""The cheapest dispatch of three generators on nine buses, with the AC equations.

Voltages are in rectangular form, e + i f, so each line's flow is a quadratic. The data are made
up, and are per unit. The root's cone cuts give the second-order cone relaxation.
"""

import jaxcut

# The two buses, the resistance, the reactance, and the most apparent power.
LINES = [
    *((0, 3, 0, 0.06, 2.4), (1, 7, 0, 0.065, 2.4), (2, 5, 0, 0.055, 2.8)),
    *((3, 4, 0.02, 0.09, 2.2), (4, 5, 0.035, 0.16, 1.4), (5, 6, 0.012, 0.11, 1.4)),
    *((6, 7, 0.009, 0.07, 2.2), (7, 8, 0.03, 0.15, 2.2), (8, 3, 0.011, 0.08, 2.2)),
]
# Active and reactive power.
LOADS = {4: (0.95, 0.3), 6: (1.05, 0.3), 8: (1.2, 0.45)}
# The most active power, and the cost's quadratic and linear coefficients.
GENERATORS = {0: (2.4, 1000, 550), 1: (2.9, 900, 150), 2: (2.6, 1200, 110)}


def build():
    builder, buses = jaxcut.ModelBuilder(), range(9)
    e = [builder.variable(f"e{i}", -1.1, 1.1) for i in buses]
    f = [builder.variable(f"f{i}", *((-1.1, 1.1) if i else (0, 0))) for i in buses]
    builder.constrain(e[0] >= 0)
    squares = [e[i] ** 2 + f[i] ** 2 for i in buses]
    active, reactive = ([LOADS.get(i, (0, 0))[k] for i in buses] for k in (0, 1))
    for a, b, r, x, most in LINES:
        admittance = 1 / complex(r, x)
        for i, j in ((a, b), (b, a)):
            drop, sine = squares[i] - e[i] * e[j] - f[i] * f[j], e[i] * f[j] - f[i] * e[j]
            p, q = (builder.variable(f"{name}{i}_{j}", -most, most) for name in "pq")
            builder.constrain(p == admittance.real * drop + admittance.imag * sine)
            builder.constrain(q == admittance.real * sine - admittance.imag * drop)
            builder.constrain(p**2 + q**2 <= most**2)
            active[i], reactive[i] = active[i] + p, reactive[i] + q
    cost = 0
    for i, (most, quadratic, linear) in GENERATORS.items():
        p, q = builder.variable(f"p{i}", 0.1, most), builder.variable(f"q{i}", -3, 3)
        active[i], reactive[i] = active[i] - p, reactive[i] - q
        cost += quadratic * p**2 + linear * p
    for i in buses:
        builder.constrain(squares[i], 0.9**2, 1.1**2)
        builder.constrain(active[i] == 0)
        builder.constrain(reactive[i] == 0)
    builder.minimize(cost)
    return builder.build()


if __name__ == "__main__":
    print(jaxcut.solve(build(), time_limit=60))
