"""Stored kernels, each time in a new process."""

import os
import subprocess
import sys

SCRIPT = """
import jax, jax.extend, numpy as np
from jaxcut.envelopes.stages import compiled

class Tagged(list):
    "Its static data does not equal a copy of itself."

jax.tree_util.register_pytree_node(Tagged, lambda x: (x[:], (np.nan,)), lambda _, x: Tagged(x))

@compiled(1, stored=True)
def scaled(x, factor):
    print("traced")
    return {"y": jax.numpy.sin(x[0]) * factor}

results = [scaled(Tagged([np.ones(n)]), k)["y"] for n, k in [(1, 1), (1, 2), (3, 2)]]
print(*(round(float(y.sum()), 3) for y in results))

before = len(jax.extend.backend.get_backend().live_executables())
jax.clear_caches()
assert before >= 3 and not jax.extend.backend.get_backend().live_executables()
"""


def test_a_new_process_traces_only_what_it_cannot_read(tmp_path):
    def traces(**settings):
        environment = os.environ | settings | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)
        assert output.endswith("0.841 1.683 5.049\n")
        return output.count("traced")

    assert traces() == 3
    cut_short, lost, _ = (tmp_path / "jaxcut").iterdir()
    cut_short.write_bytes(cut_short.read_bytes()[:-100])
    lost.unlink()
    assert [traces(), traces(), traces(JAX_DISABLE_MOST_OPTIMIZATIONS="1")] == [2, 0, 3]
