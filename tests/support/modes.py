"""The long mode, which JAXCUT_SEEDS turns on. A quick run leaves out what is slowest to compile."""

import os

IS_LONG = "JAXCUT_SEEDS" in os.environ
TIMES = int(os.environ.get("JAXCUT_SEEDS", 1))


def seed_range(quick):
    return range(TIMES if IS_LONG else quick)
