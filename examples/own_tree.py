"""Branch and bound in your own solver: jaxcut gives LPs and cuts, and highspy solves them."""

import heapq

import highspy
import numpy as np

import jaxcut

model = jaxcut.examples.load("polynomial")
separator, n = jaxcut.Separator(model, columns="factorable"), len(model.names)


def solve_node(lower, upper):
    lp, highs = separator.relaxation(lower, upper), highspy.Highs()
    highs.silent()
    highs.addCols(len(lp.cost), lp.cost, lp.lower, lp.upper, 0, [], [], [])
    A, left, right = lp.A, lp.row_lower, lp.row_upper
    for _ in range(5):
        highs.addRows(len(right), left, right, A.nnz, A.indptr, A.indices, A.data)
        highs.run()
        y = np.array(highs.getSolution().col_value)
        A, right = separator(y, lower, upper).to_scipy()
        left = np.full(len(right), -np.inf)
    return lp.cost @ y + lp.offset, lp.cost @ separator.extend(y[:n]) + lp.offset


best, nodes = np.inf, [(-np.inf, list(model.lower), list(model.upper))]
while nodes and nodes[0][0] < best - 0.5:
    _, lower, upper = heapq.heappop(nodes)
    bound, value = solve_node(lower, upper)  # With no rows to meet, every point is feasible.
    best, i = min(best, value), np.argmax(np.subtract(upper, lower))
    middle = [(lower[i] + upper[i]) / 2]
    heapq.heappush(nodes, (bound, lower, upper[:i] + middle + upper[i + 1 :]))
    heapq.heappush(nodes, (bound, lower[:i] + middle + lower[i + 1 :], upper))
print(f"The minimum is between {nodes[0][0]:.2f} and {best:.2f}")
