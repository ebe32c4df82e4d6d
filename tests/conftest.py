import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_dtype_promotion", "standard")


@pytest.fixture(scope="session")
def data():
    """The folder of real instances."""
    if not os.environ.get("JAXCUT_DATA"):
        pytest.skip("JAXCUT_DATA is not set")
    return Path(os.environ["JAXCUT_DATA"])
