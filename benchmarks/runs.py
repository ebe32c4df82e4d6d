"""Runs of several solvers on a table of instances, in worker processes and with a log.

Each result is appended to the log, and a run that is already there is not repeated.
"""

import concurrent.futures
import json
import multiprocessing
from pathlib import Path

import instances


def add_arguments(parser, solvers):
    parser.add_argument("--log", type=Path, required=True)
    parser.add_argument("--limit", type=float, default=30.0)
    parser.add_argument("--solvers", type=lambda text: text.split(","), default=solvers)
    parser.add_argument("--workers", type=int, default=1)


def logged(run, rows, options):
    """For each solver, pairs of a row and the dict that `run(row, solver, limit)` returned."""
    options.log.touch()
    lines, limit = map(json.loads, options.log.read_text().splitlines()), options.limit
    results = {(x["name"], x["solver"]): x for x in lines if x["limit"] == limit}
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.workers, context) as pool:
        pending = {
            pool.submit(run, row, solver, limit): (row["name"], solver)
            for solver in options.solvers
            for row in rows
            if (row["name"], solver) not in results
        }
        for done in concurrent.futures.as_completed(pending):
            name, solver = pending[done]
            if done.exception():
                pool.shutdown(wait=False, cancel_futures=True)
                raise RuntimeError(f"{solver} failed on {name}") from done.exception()
            results[name, solver] = {"name": name, "solver": solver, "limit": limit} | done.result()
            with options.log.open("a") as log:
                print(json.dumps(results[name, solver]), file=log)
    return {x: [(row, results[row["name"], x]) for row in rows] for x in options.solvers}


def folder_of(row):
    return row["file"].parent.name


def print_table(results, summary, group_of=folder_of):
    """`summary` makes a dict of figures from some pairs. Each group of rows gets a column."""
    for index, (solver, pairs) in enumerate(results.items()):
        members = {group_of(row): [] for row, _ in pairs}
        for pair in pairs:
            members[group_of(pair[0])].append(pair)
        members |= {"all": pairs} if len(members) > 1 else {}
        groups = {name: summary(own) for name, own in members.items()}
        if index == 0:
            instances.print_row("", *groups, is_header=True)
        for figure in next(iter(groups.values())):
            instances.print_row(f"{solver}: {figure}", *(own[figure] for own in groups.values()))
