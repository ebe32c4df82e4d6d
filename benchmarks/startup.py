"""What a user waits for in a new process with no cache, as a multiple of `import jax`.

    python benchmarks/startup.py [--data FOLDER] [--repeats N]

FOLDER holds the .nl files for `solve`, of which those with up to 20 variables are taken. Each run
is followed by one of `python -c "import jax"`, so that both meet the same load.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxcut

BATCHES = """
import numpy as np, jaxcut
model = jaxcut.examples.load("polynomial")
separator, rng = jaxcut.Separator(model), np.random.default_rng(0)
for batch in (1, 2, 32, 256):
    y = separator.extend(rng.uniform(model.lower, model.upper, (2 * batch, 5)))
    assert separator((y[:batch] + y[batch:]) / 2 - 0.1).to_scipy()[1].size
"""
RELAX = """
import jax, jax.numpy as jnp, jaxcut
relaxed = jaxcut.relax(lambda x: x[0] * jnp.exp(-x @ x))
x, lower, upper = jnp.array([0.3, 0.4]), -jnp.ones(2), jnp.ones(2)
"""
GRADIENT = "jax.jit(jax.grad(lambda *box: relaxed(x, *box).under, (0, 1)))(lower, upper)[0].item(0)"
COMMANDS = {
    "jaxcut -v": ["-m", "jaxcut", "-v"],
    "bound --example polynomial": ["-m", "jaxcut", "bound", "--example", "polynomial"],
    "Separator, and batches of 1, 2, 32 and 256": ["-c", BATCHES],
    "relax at one point": ["-c", RELAX + "relaxed(x, lower, upper)"],
    "jit(grad) of relax in the box": ["-c", RELAX + GRADIENT],
}


def seconds(arguments):
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"XDG_CACHE_HOME": folder}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], env=settings, capture_output=True, check=True)
        return time.perf_counter() - start


def report(name, runs):
    pairs = [(seconds(arguments), seconds(["-c", "import jax"])) for arguments in runs]
    own, unit = map(statistics.median, zip(*pairs, strict=True))
    print(f"| {name} | {own:.2f} | {unit:.2f} | {own / unit:.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print("| task | seconds | `import jax` | multiple |\n|---|--:|--:|--:|")
    for name, arguments in COMMANDS.items():
        seconds(arguments)  # Python compiles its bytecode once, as pip does.
        report(name, [arguments] * options.repeats)
    if options.data:
        files = [x for x in sorted(options.data.glob("*.nl*")) if len(jaxcut.read(x).names) <= 20]
        runs = [["-m", "jaxcut", "solve", x, "--time-limit", "4"] for x in files]
        report(f"solve, the median of {len(files)} models", runs)


if __name__ == "__main__":
    main()
