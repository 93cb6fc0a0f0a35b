"""Resume a fit by replay.

A fit is a fixed sequence of steps, each of which advances some chains. A checkpoint holds what the
finished steps returned, so the same call takes the same decisions and goes on where it stopped.
"""

import hashlib
import io
import json
import os
import pickle
import time
import zipfile
from collections.abc import Mapping
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msal_numpyro.errors import InputError
from msal_numpyro.runtime.code_digest import source_digest
from msal_numpyro.runtime.files import remove_partial_files, replacing, user_path
from msal_numpyro.runtime.hosts import Peers

# This entry of the archive holds JSON that says which fit the checkpoint belongs to.
_HEADER = "header"
# Saving this often loses little work when a run is killed, and does not keep the disk busy.
SECONDS_BETWEEN_SAVES = 5.0
# After a slow save, wait this many times as long, so that saving takes about 3% of the run.
_WAIT_PER_SECOND_OF_SAVING = 30


class Step(NamedTuple):
    """The outcome of advancing some chains: their new states, and the draws that they made."""

    chains: list[Any]
    draws: Any


def fingerprint(*arrays: ArrayLike | None) -> str:
    """Return a digest of the shapes and values of arrays, any of which may be None."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(() if array is None else np.shape(array)).encode())
        digest.update(b"" if array is None else np.ascontiguousarray(array, float).tobytes())
    return digest.hexdigest()


class Journal:
    """Record the steps of one fit, and give back those that an earlier run of it recorded.

    Args:
        path: the checkpoint file, or None to keep nothing. Each of several processes appends its
            index to this name.
        identity: everything that the steps depend on, as values that JSON can hold. An existing
            file with another identity is refused.
        peers: the processes that share the fit.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, identity: Mapping[str, object], peers: Peers
    ) -> None:
        self._path = None
        self._peers = peers
        self._steps: list[Step] = []
        self._replayed = 0
        # These are the steps, counted from 1, whose chains have all been advanced by the next step.
        # Their latent cell values can be dropped.
        self._superseded: set[int] = set()
        # A run can resume after any of these numbers of steps. Several processes keep their last
        # two, because one may be killed before it has made a save that the others have made.
        self._points = [0]
        if path is None:
            return
        self._path = user_path(path).absolute()
        if peers.count > 1:
            self._path = Path(f"{self._path}.{peers.index}")
        self._identity = json.loads(json.dumps({**identity, "processes": peers.count}))
        # Another version of the code might take different steps, so it must not replay these.
        self._identity["release"] = source_digest()
        with peers.together():
            if self._path.exists():
                self._read()
        # Resume from the latest point that every process has saved.
        shared = set.intersection(*({0, *points} for points in peers.gather(self._points)))
        del self._steps[max(shared) :]
        self._points = [len(self._steps)]
        with peers.together():
            remove_partial_files(self._path)
            self._write()

    def replay(self) -> Step | None:
        """Return the next step if an earlier run recorded it, or else None."""
        if self._replayed == len(self._steps):
            return None
        self._replayed += 1
        return self._steps[self._replayed - 1]

    def record(self, step: Step, started_from: list[Any]) -> Step:
        """Add and return a step that advanced the chains `started_from`, and save if it is time."""
        if self._path is None:
            return step
        used = {id(chain.cells) for chain in started_from}
        if self._steps and all(id(chain.cells) in used for chain in self._steps[-1].chains):
            self._superseded.add(len(self._steps))
        self._steps.append(step)
        self._replayed += 1
        self._drop_cells()
        # The first process's clock decides, so that all of them save after the same step.
        if self._peers.gather(time.monotonic() > self._due)[0]:
            self.save()
        return step

    def save(self) -> None:
        """Write the file now, if there are steps that it does not hold yet."""
        if self._path is not None and self._points[-1] < len(self._steps):
            previous = self._points[-1:] if self._peers.count > 1 else []
            self._points = [*previous, len(self._steps)]
            self._drop_cells()
            self._write()

    def _drop_cells(self) -> None:
        """Forget the latent cell values that resuming cannot need, since they are large."""
        for number in self._superseded - set(self._points):
            chains, draws = self._steps[number - 1]
            self._steps[number - 1] = Step([chain._replace(cells=None) for chain in chains], draws)
        self._superseded &= set(self._points)

    def _write(self) -> None:
        """Replace the file atomically, and set the time at which the next save is due."""
        assert self._path is not None
        began = time.monotonic()
        header = {"identity": self._identity, "points": self._points}
        steps = io.BytesIO()
        _Packer(steps).dump(self._steps)
        contents = {_HEADER: json.dumps(header).encode(), "steps": steps.getvalue()}
        with replacing(self._path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, **{name: np.frombuffer(x, np.uint8) for name, x in contents.items()})  # type: ignore[arg-type]
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_SAVES, _WAIT_PER_SECOND_OF_SAVING * (now - began))

    def _read(self) -> None:
        """Load the saved steps, refusing a file that belongs to another fit or release."""
        assert self._path is not None
        advice = "It was left as it is. Give another checkpoint path, or delete it to start afresh."
        try:
            with self._path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop(_HEADER).tobytes())
            saved = header["identity"]
            self._points = header["points"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self._path} is not a checkpoint, or is damaged. {advice}") from None
        if saved.get("release") != self._identity["release"]:
            raise InputError(
                f"{self._path} is a checkpoint of another release of msal-numpyro, which alone "
                f"can resume it. {advice}"
            )
        if differing := [
            name for name, value in self._identity.items() if saved.get(name) != value
        ]:
            raise InputError(
                f"{self._path} is the checkpoint of a fit with other {', '.join(differing)}. "
                + advice
            )
        self._steps = _Unpacker(io.BytesIO(arrays["steps"])).load()


class _Packer(pickle.Pickler):
    """Writes arrays as plain bytes, so that reading needs to import nothing but plain records."""

    def persistent_id(self, value: object) -> tuple | None:
        is_array = isinstance(value, np.ndarray | np.generic)
        return (value.dtype.str, value.shape, value.tobytes()) if is_array else None  # type: ignore[attr-defined]


class _Unpacker(pickle.Unpickler):
    """Reads what `_Packer` wrote. Unlike a plain pickle, a file cannot make it run any code."""

    def persistent_load(self, packed: tuple) -> np.ndarray:
        dtype, shape, content = packed
        return np.frombuffer(content, dtype).reshape(shape).copy()

    def find_class(self, module: str, name: str) -> type:
        is_trusted = module.startswith(("msal_numpyro.", "numpyro.infer.")) and "__" not in module
        found = getattr(import_module(module), name, None) if is_trusted else None
        is_record = isinstance(found, type) and issubclass(found, tuple)
        if not (is_record or (is_dataclass(found) and module.startswith("msal_numpyro.model."))):
            raise InputError(f"The checkpoint holds a {module}.{name}, and so is damaged.")
        return found  # type: ignore[return-value]
