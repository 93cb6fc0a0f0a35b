"""The progress bar."""

import sys
import time
from concurrent.futures import Future, wait
from typing import Any

# A program takes about this long to trace and compile on a present-day core.
_COMPILING_SECONDS = 8


class Progress:
    """One bar for a whole call, restarted at each stage. It shows the time left in the stage."""

    def __init__(self, show: bool | None) -> None:
        self._bar: Any = None
        self._stage = ""
        if show is None:
            show = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        if show:
            from tqdm import tqdm

            self._bar = tqdm(total=0, unit=" sweeps", leave=False, mininterval=0.2)

    def stage(self, description: str, unit: str = "sweeps") -> None:
        """Start the bar again, for the stage of this name."""
        self._stage = description
        if self._bar is not None:
            self._bar.unit = f" {unit}"
            self._bar.set_description(description, refresh=False)
            self._bar.reset(total=0)

    def expect(self, sweeps: int) -> None:
        """Lengthen the stage by this many sweeps."""
        if self._bar is not None:
            self._bar.total += sweeps
            self._bar.refresh()

    def advance(self, sweeps: int) -> None:
        """Count this many sweeps as done."""
        if self._bar is not None:
            self._bar.update(sweeps)

    def waiting_for(self, program: Future) -> None:
        """Wait until a program is compiled, and meanwhile show the time left."""
        began = time.monotonic()
        # Windows hears Ctrl-C only between waits.
        while not wait([program], timeout=0.2).done:
            if self._bar is not None:
                left = _COMPILING_SECONDS - (time.monotonic() - began)
                outlook = f"about {left:.0f} s left" if left > 1 else "nearly done"
                self._bar.set_description(f"compiling, {outlook}")
        if self._bar is not None and self._bar.desc.startswith("compiling"):
            # The wait must not count towards the estimate of the time that sweeps take.
            total = self._bar.total
            self.stage(self._stage, self._bar.unit.strip())
            self.expect(total)

    def close(self) -> None:
        """Take the bar off the screen."""
        if self._bar is not None:
            self._bar.close()
