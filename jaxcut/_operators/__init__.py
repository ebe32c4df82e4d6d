"""What is known of each operator, and the rules that bound one operation over a box.

`table.py` has an entry for each univariate operator, and all other files here read those entries.
The rules exist twice, for speed. `tests/operators/test_twins.py` holds each against its twin.

    for cuts and propagation        for `relax` and `node_bound`
    curves.py                       fast_curves.py
    univariate.py, intervals.py     fast_univariate.py
    bivariate.py, intervals.py      fast_bivariate.py

The first kind serves any mix of operators from one kernel, and keeps exact results exact. The
second knows its operator while tracing, takes a fraction of the flops, and has finite derivatives.
"""
