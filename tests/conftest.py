import os
from pathlib import Path

import jax
import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real instances."""
    if not os.environ.get("JAXCUT_DATA"):
        pytest.skip("JAXCUT_DATA is not set")
    return Path(os.environ["JAXCUT_DATA"])


@pytest.fixture
def x64():
    """Tests of bare kernels ask for float64. All others run with JAX's default."""
    with jax.enable_x64(True):
        yield
