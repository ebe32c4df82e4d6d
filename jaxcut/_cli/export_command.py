"""`jaxcut export`."""

import argparse

from jaxcut._cli import common
from jaxcut._formats.by_suffix import PROGRAM_TEXTS
from jaxcut._search.other_solvers.export import export


def add_arguments(command: argparse.ArgumentParser) -> None:
    common.add_model_arguments(command)
    common.add_output_arguments(command, PROGRAM_TEXTS)
    common.add_relaxation_arguments(command)


def run(options: argparse.Namespace) -> None:
    model = common.whole_model(options)
    names = ("mip", "keep", "cuts", "pieces", "effort", "time_limit")
    with common.saving(options.output):
        bound = export(model, options.output, **{name: getattr(options, name) for name in names})
    text = f"{options.output}: {'lower' if model.sense == 'min' else 'upper'} bound: {bound!r}"
    print(common.strict_json({"sense": model.sense, "bound": bound}) if options.json else text)
