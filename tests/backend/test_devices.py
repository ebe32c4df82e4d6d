"""Many devices and many processes give the results of one device."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcut

pytestmark = pytest.mark.usefixtures("unoptimised")


def started(devices, *arguments):
    command = [
        sys.executable,
        Path(__file__).parents[1] / "support" / "devices.py",
        *map(str, arguments),
    ]
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    own = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    return subprocess.Popen(command, env=own | settings, stdout=subprocess.PIPE, text=True)


def outputs(processes):
    try:
        return [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    assert outputs([started(4)]) == ["the same on 4 devices of 1 processes\n"]


def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for output in outputs([started(2, port, index) for index in range(2)]):
        assert output.endswith("the same on 4 devices of 2 processes\n")


def test_a_list_of_devices_is_no_mesh():
    with pytest.raises(TypeError, match=r"mesh must be a jax\.sharding\.Mesh, not list"):
        jaxcut.relax(abs, mesh=[])
