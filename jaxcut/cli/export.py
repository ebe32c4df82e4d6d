"""`jaxcut export`."""

import argparse

from jaxcut.cli import shared
from jaxcut.formats.writing import PROGRAM_TEXTS
from jaxcut.search.exporting import export


def add_arguments(command: argparse.ArgumentParser) -> None:
    shared.add_model_arguments(command)
    shared.add_output_arguments(command, PROGRAM_TEXTS)
    shared.add_relaxation_arguments(command)


def run(options: argparse.Namespace) -> None:
    model = shared.whole_model(options)
    names = ("mip", "keep", "cuts", "pieces", "effort", "time_limit")
    with shared.saving(options.output):
        bound = export(model, options.output, **{name: getattr(options, name) for name in names})
    text = f"{options.output}: {'lower' if model.sense == 'min' else 'upper'} bound: {bound!r}"
    print(shared.strict_json({"sense": model.sense, "bound": bound}) if options.json else text)
