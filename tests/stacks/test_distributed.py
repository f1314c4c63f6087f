"""Two real processes against one."""

import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.optimizers import ROWS, assert_same_run
from tests.pages import ROOT
from tests.stacks import two_processes


@pytest.mark.cpu_only
@pytest.mark.slow
def test_two_processes_match_one(x64, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = [tmp_path / f"{index}.npz" for index in range(2)]
    command = [sys.executable, "-m", two_processes.__name__, str(port)]
    workers = [
        subprocess.Popen([*command, str(index), output, *ROWS], cwd=ROOT)
        for index, output in enumerate(outputs)
    ]
    try:
        assert [worker.wait(timeout=400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()

    start = two_processes.train(ROWS["global"](), lambda array, spec: array, steps=0)
    for name in ROWS:
        expected = two_processes.train(ROWS[name](), lambda array, spec: array)
        for output in outputs:
            with np.load(output) as results:
                assert_same_run(results[name], expected, start, 1e-11, 1e-12)
