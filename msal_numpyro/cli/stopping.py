"""Ctrl-C ends the process promptly, whatever it is doing, and leaves no half-written file."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from msal_numpyro.cli.parser import INTERRUPTED
from msal_numpyro.files import remove_provisional

GRACE_SECONDS = 1.2  # for the command to unwind and to save its checkpoint
FLUSH_SECONDS = 0.2


def run_interruptibly(command: Callable[[], int]) -> NoReturn:
    """Exit with the command's code, or with 130 once it has been interrupted."""
    interrupted = threading.Event()

    def on_interrupt(*_: object) -> None:
        if not interrupted.is_set():  # a second Ctrl-C must not cut the cleaning up short
            interrupted.set()
            raise KeyboardInterrupt

    def on_unraisable(failure: Any) -> None:
        if not interrupted.is_set():  # raised in a finaliser, it is left to the watchdog
            sys.__unraisablehook__(failure)

    sys.unraisablehook = on_unraisable
    try:
        if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as it is for a background job
            signal.signal(signal.SIGINT, on_interrupt)
            _start_watchdog()
        code = command()
        if code != INTERRUPTED and not interrupted.is_set():
            if signal.getsignal(signal.SIGINT) is on_interrupt:
                signal.signal(signal.SIGINT, lambda *_: _leave())
            sys.exit(code)
    except BaseException as error:
        # An import or a library may have turned the interruption into an error of its own.
        if not (interrupted.is_set() or isinstance(error, KeyboardInterrupt)):
            raise
    _leave()


def _start_watchdog() -> None:
    """Python handles a signal only between calls into C, and a library may swallow the error."""
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    signal.set_wakeup_fd(bell.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with listener, bell:
            while signal.SIGINT not in listener.recv(64):
                pass
            time.sleep(GRACE_SECONDS)
            _leave()

    threading.Thread(target=watch, daemon=True).start()


def _leave() -> NoReturn:
    """Without Python's own shutdown, which crashes while a thread is inside XLA's compiler."""

    def flush() -> None:
        for stream in (sys.stderr, sys.stdout):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()

    try:
        flusher = threading.Thread(target=flush, daemon=True)  # a full pipe would block for good
        flusher.start()
        flusher.join(FLUSH_SECONDS)
    finally:
        remove_provisional()
        os._exit(INTERRUPTED)
