"""Rows split over devices and over processes give the one-device result, and are never gathered."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import sharded_worker as worker

import jaxeiv as eiv


def run_workers(devices, *argument_lists):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices), "no_proxy": "127.0.0.1"}
    with ExitStack() as stack:
        processes = []
        for arguments in argument_lists:
            command = [sys.executable, worker.__file__, *map(str, arguments)]
            processes.append(stack.enter_context(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)))
            stack.callback(processes[-1].kill)
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(next(line for line in out.splitlines() if line.startswith(b"{"))) for out in outputs]


@pytest.fixture(scope="module")
def expected():
    estimates = {name: getattr(worker, name)(worker.make_rows()) for name in ("lewbel", "gmm", "minimize")}
    assert all(estimate.ok for estimate in estimates.values())
    return {name: pytest.approx(worker.numbers(estimate), rel=1e-10, abs=0) for name, estimate in estimates.items()}


@pytest.mark.slow
def test_four_devices_with_automatic_and_explicit_axes(expected):
    (found,) = run_workers(4, [])
    assert found["shards"] == [251] * 4
    for name in expected:
        assert found[name]["numbers"] == expected[name]
        assert found[name]["collectives"] == ["all-reduce"]


@pytest.mark.slow
def test_two_processes_that_hold_only_their_own_rows(expected):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    both = run_workers(2, [port, 0], [port, 1])
    assert [found["held"] for found in both] == [worker.SPLIT, worker.ROWS - worker.SPLIT]
    for found in both:
        for name in expected:
            assert found[name] == expected[name]


def test_shard_rows_refuses_arrays_of_different_lengths():
    with pytest.raises(eiv.InputError, match=r"same number of rows, not \[3, 4\]"):
        eiv.shard_rows({"y": np.zeros(3), "x": np.zeros(4)})
