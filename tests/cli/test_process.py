"""The command as a process of its own."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import msal_numpyro as msal

pytestmark = pytest.mark.integration
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(msal.__file__).parent.parent)}
# The real command, around a fit that is caught in the middle of writing a file.
SCRIPT = """
import atexit, hashlib, os, signal, sys, time
import msal_numpyro as msal
from msal_numpyro.cli import run
from msal_numpyro.runtime.files import replacing

def fit(*_, **__):
    atexit.register(os.abort)  # as Python's shutdown does while XLA compiles
    with replacing("out/deep/fit.nc") as temporary:
        temporary.write_text("half")
        print("unflushed")
        print("busy", file=sys.stderr, flush=True)
        {work}

class Swallower:
    def __del__(self):
        time.sleep(60)

def disguise():
    try:
        time.sleep(60)
    except KeyboardInterrupt:
        raise ImportError from None

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have left it ignored
signal.signal(signal.SIGHUP, signal.SIG_DFL)
msal.fit = fit
run()
"""
IN_C = "hashlib.pbkdf2_hmac('sha256', b'', b'', 10**9)"


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    ("work", "name", "code"),
    [
        ("time.sleep(60)", "SIGINT", 130),
        (IN_C, "SIGINT", 130),
        ("Swallower(); time.sleep(60)", "SIGINT", 130),
        ("disguise()", "SIGINT", 130),
        (IN_C, "SIGTERM", 143),
        ("time.sleep(60)", "SIGHUP", 129),
    ],
)
def test_a_signal_ends_it_at_once_and_leaves_nothing(work, name, code):
    Path("t.csv").write_text("x\n1.5\n2.5\n")
    arguments = ["fit", "t.csv", "--components", "1", "--out", "out/deep"]
    command = [sys.executable, "-c", SCRIPT.format(work=work), *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes) as process:
        try:
            assert process.stderr.readline() == "busy\n"
            time.sleep(0.1)
            process.send_signal(getattr(signal, name))
            assert process.wait(timeout=2) == code
        finally:
            process.kill()
        assert "unflushed" in process.stdout.read()
        assert "Traceback" not in process.stderr.read()
    assert os.listdir() == ["t.csv"]


@pytest.mark.parametrize(
    ("arguments", "code", "unwanted"),
    [
        ("fit --help", 0, {"numpy", "pandas"}),
        ("fit t.csv --columns x,note", 2, {"matplotlib", "openpyxl", "flowio", "scipy", "xarray"}),
        ("predict t.csv t.csv", 2, {"xarray"}),
    ],
)
def test_help_and_refusals_import_nothing_slow(arguments, code, unwanted):
    Path("t.csv").write_text("x,note\n1.5,a\n2.5,b\n")
    command = [sys.executable, "-X", "importtime", "-m", "msal_numpyro", *arguments.split()]
    run = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    assert run.returncode == code
    assert not {"jax", *unwanted} & set(run.stderr.split())
