"""The memory of one process that bounds model after model. It needs Linux.

    python benchmarks/memory.py FOLDER... [--effort E]

With JAXCUT_BACKEND=jax, every model compiles.
"""

import argparse
import re
from pathlib import Path

import instances

import jaxcut


def gigabytes():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    instances.add_arguments(parser)
    parser.add_argument("--effort", type=float, default=0)
    options = parser.parse_args()
    instances.print_row("models", "GB", is_header=True)
    for count, row in enumerate(instances.read(options), 1):
        jaxcut.bound(jaxcut.read(row["file"]), effort=options.effort)
        if count % 10 == 0:
            instances.print_row(count, f"{gigabytes():.2f}")


if __name__ == "__main__":
    main()
