"""`jaxcut strengthen`."""

import argparse

import numpy as np

from jaxcut._cli import common
from jaxcut._formats import by_suffix
from jaxcut._search.other_solvers.strengthen import strengthen


def add_arguments(command: argparse.ArgumentParser) -> None:
    common.add_model_arguments(command)
    common.add_output_arguments(command, by_suffix.MODEL_SUFFIXES)


def run(options: argparse.Namespace) -> None:
    model = common.whole_model(options)
    size = len(model.names)
    new = strengthen(model, keep=options.keep, effort=options.effort, time_limit=options.time_limit)
    with common.saving(options.output):
        by_suffix.write(new, options.output)
    is_tighter = [new.lower[:size] > model.lower, new.upper[:size] < model.upper]
    counts = {
        "bounds": int(np.count_nonzero(is_tighter)),
        "columns": len(new.names) - size,
        "rows": len(new.rows) - len(model.rows),
    }
    text = "{}: {bounds} tighter bounds, {columns} new columns and {rows} new rows"
    print(common.strict_json(counts) if options.json else text.format(options.output, **counts))
