"""The long mode, which JAXCUT_SEEDS turns on. A quick run leaves out what is slowest to compile."""

import os

import pytest

IS_LONG = "JAXCUT_SEEDS" in os.environ
TIMES = int(os.environ.get("JAXCUT_SEEDS", 1))

long_only = pytest.mark.skipif(not IS_LONG, reason="it compiles many kernels: set JAXCUT_SEEDS")


def seed_range(quick):
    return range(TIMES if IS_LONG else quick)
