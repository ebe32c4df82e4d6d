"""`jaxcut train`."""

import argparse
import shlex
from pathlib import Path

from jaxcut._cli import common, kernel_cache
from jaxcut._formats import read
from jaxcut._model.errors import ModelError
from jaxcut.learning._training import STEPS, Lesson, train

# The steps between two lines of progress.
SHOWN = 20


def add_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("folder", type=Path, metavar="FOLDER", help="holds the .nl files")
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        default="policy.npz",
        metavar="FILE",
        help="(default: %(default)s)",
    )
    for flag, kind, default, name, meaning in (
        ("--steps", common.count(10**9), STEPS, "N", "of training"),
        ("--seed", common.count(least=0), 0, "N", "for the first weights, and the random branches"),
        ("--time-limit", common.seconds, 600, "S", "in seconds"),
    ):
        text = f"{meaning} (default: {default})"
        command.add_argument(flag, type=kind, default=default, metavar=name, help=text)


def run(options: argparse.Namespace) -> None:
    folder, output = options.folder, options.output
    try:
        files = sorted(x for x in folder.iterdir() if x.name.lower().endswith((".nl", ".nl.gz")))
    except OSError as error:
        raise ModelError(f"{folder} cannot be read: {error.strerror}") from None
    if not files:
        raise ModelError(f"{folder} holds no .nl file")
    common.writable(output)
    models = common.read_in_time(options, lambda: {file.name: read(file) for file in files})
    if models is None:
        raise ModelError(f"{folder}: time ran out while it was read, so nothing is saved")
    kernel_cache.prepare()
    print(f"{folder}: {len(models)} models\n")
    print(f"{'step':>6} {'trees':>6} {'tree size':>10} {'seconds':>8}", flush=True)
    lessons: list[Lesson] = []

    def show(now: Lesson) -> None:
        lessons[:] = [now]
        if now.step % SHOWN == 0 or now.step in (1, now.steps):
            print(f"{now.step:6} {now.trees:6} {now.left:10.3f} {now.seconds:8.1f}", flush=True)

    try:
        train(
            models,
            steps=options.steps,
            seed=options.seed,
            time_limit=options.time_limit,
            on_step=show,
        )
    except KeyboardInterrupt:
        if not lessons:
            raise
    if not lessons:
        raise argparse.ArgumentTypeError("time ran out before the first step, so nothing is saved")
    with common.saving(output):
        lessons[-1].policy.save(output)
    print(f"\nSaved after {lessons[-1].step} steps. To use it:")
    print(f"  jaxcut solve FILE --branching {shlex.quote(str(output))}")
