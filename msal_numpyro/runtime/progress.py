"""The progress bar."""

import sys
from typing import Any


class Progress:
    """One bar for a whole call, restarted at each stage. By default, on where someone watches."""

    def __init__(self, show: bool | None) -> None:
        self._bar: Any = None
        if show is None:
            show = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        if show:
            from tqdm import tqdm

            self._bar = tqdm(total=0, unit=" sweeps", leave=False, mininterval=0.2)

    def stage(self, description: str) -> None:
        if self._bar is not None:
            self._bar.set_description(description, refresh=False)
            self._bar.reset(total=0)

    def expect(self, sweeps: int) -> None:
        if self._bar is not None:
            self._bar.total += sweeps
            self._bar.refresh()

    def advance(self, sweeps: int) -> None:
        if self._bar is not None:
            self._bar.update(sweeps)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
