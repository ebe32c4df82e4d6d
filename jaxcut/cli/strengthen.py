"""`jaxcut strengthen`."""

import argparse

import numpy as np

from jaxcut.cli import shared
from jaxcut.formats import writing
from jaxcut.search.strengthening import strengthen


def add_arguments(command: argparse.ArgumentParser) -> None:
    shared.add_model_arguments(command)
    shared.add_output_arguments(command, writing.MODEL_SUFFIXES)


def run(options: argparse.Namespace) -> None:
    model = shared.whole_model(options)
    size = len(model.names)
    new = strengthen(model, keep=options.keep, effort=options.effort, time_limit=options.time_limit)
    with shared.saving(options.output):
        writing.write(new, options.output)
    is_tighter = [new.lower[:size] > model.lower, new.upper[:size] < model.upper]
    counts = {
        "bounds": int(np.count_nonzero(is_tighter)),
        "columns": len(new.names) - size,
        "rows": len(new.rows) - len(model.rows),
    }
    text = "{}: {bounds} tighter bounds, {columns} new columns and {rows} new rows"
    print(shared.strict_json(counts) if options.json else text.format(options.output, **counts))
