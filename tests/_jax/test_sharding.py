import socket
import subprocess
import sys

import pytest
from support import TESTS

pytestmark = pytest.mark.slow


def agree(*argument_lists):
    command = [sys.executable, str(TESTS / "sharded.py")]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*command, *arguments], **options) for arguments in argument_lists]
    try:
        for process in processes:
            output, _ = process.communicate(timeout=600)
            assert process.returncode == 0 and "agreed" in output, output
    finally:
        for process in processes:
            process.kill()


def test_rows_and_batch_members_on_four_devices():
    agree([])


def test_rows_on_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    agree([address, "0"], [address, "1"])
