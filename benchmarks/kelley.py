"""A HiGHS LP that takes rows `A @ v >= b`, for the benchmarks that run their own cut loop."""

import highspy
import numpy as np
import scipy.sparse


class Program:
    def __init__(self, cost, lower, upper):
        self._highs, self._size = highspy.Highs(), len(cost)
        self._highs.setOptionValue("output_flag", False)
        self._highs.addVars(self._size, lower, upper)
        self._highs.changeColsCost(self._size, np.arange(self._size), cost)

    def add(self, columns, values, sides):
        """Rows of one width, by their columns and their values there."""
        starts = np.arange(len(values) + 1) * values.shape[1]
        A = scipy.sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), (len(values), self._size)
        )
        A.eliminate_zeros()
        sides = np.broadcast_to(sides, len(values))
        self._highs.addRows(len(sides), sides, sides + np.inf, A.nnz, A.indptr, A.indices, A.data)

    def solve(self):
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SystemExit(f"the LP ended as {self._highs.getModelStatus()}")
        return np.array(self._highs.getSolution().col_value)
