"""End the process promptly on Ctrl-C, SIGTERM or SIGHUP, and leave no half-written file."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from msal_numpyro.cli.parser import INTERRUPTED
from msal_numpyro.runtime.files import clean_up_before_exit

# The command has this long to unwind and save its checkpoint, within the promised two seconds.
_GRACE_SECONDS = 1.2
# Flushing the output takes far less than this, unless nobody is reading it.
_FLUSH_SECONDS = 0.2
# Shells report a process that a signal ended as this number plus the signal's.
_SIGNAL_EXIT_BASE = 128
# Windows has no SIGHUP.
_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


def run_interruptibly(command: Callable[[], int]) -> NoReturn:
    """Run the command and exit with its code, or with the code of the signal that stopped it."""
    received: list[int] = []

    def on_signal(number: int, _frame: object) -> None:
        # Only the first signal raises, so that a second cannot cut the cleaning up short.
        if not received:
            received.append(number)
            raise KeyboardInterrupt

    def on_unraisable(failure: "sys.UnraisableHookArgs") -> None:
        # Python discards an interruption that lands in a finaliser. The watchdog then exits.
        if not received:
            sys.__unraisablehook__(failure)

    sys.unraisablehook = on_unraisable
    # A signal that is ignored, as in a background job or under nohup, stays ignored.
    handled = [number for number in _STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    try:
        for number in handled:
            signal.signal(number, on_signal)
        _start_watchdog(handled)
        code = command()
        if code != INTERRUPTED and not received:
            # The work is done. A signal during Python's shutdown should exit, and not raise.
            for number in handled:
                signal.signal(number, lambda number, _frame: _exit_now(number))
            sys.exit(code)
    except BaseException as error:
        # An import or a library may have turned the interruption into an error of its own.
        if not (received or isinstance(error, KeyboardInterrupt)):
            raise
    _exit_now(received[0] if received else signal.SIGINT)


def discard_output() -> None:
    """Send standard output to the null device, so that a closed pipe raises no further error."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _start_watchdog(signals: list[int]) -> None:
    """Start a thread that ends the process if it is still running shortly after a signal.

    Python handles a signal only between calls into C, and a library may swallow the exception.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with receiver, sender:
            while (number := receiver.recv(1)[0]) not in signals:
                pass
            time.sleep(_GRACE_SECONDS)
            _exit_now(number)

    threading.Thread(target=watch, daemon=True).start()


def _exit_now(signal_number: int) -> NoReturn:
    """Exit without Python's own shutdown, which crashes while a thread is in XLA's compiler."""

    def flush() -> None:
        for stream in (sys.stderr, sys.stdout):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()

    try:
        # Flushing happens in a thread, because a full pipe would block it for ever.
        flusher = threading.Thread(target=flush, daemon=True)
        flusher.start()
        flusher.join(_FLUSH_SECONDS)
    finally:
        clean_up_before_exit()
        os._exit(_SIGNAL_EXIT_BASE + signal_number)
