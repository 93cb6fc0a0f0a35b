"""Resume a fit by replay.

A fit is a fixed sequence of steps, each of which advances some chains. A checkpoint holds what the
finished steps returned, so the same call takes the same decisions and goes on where it stopped.
"""

import hashlib
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.files import remove_partial_files, replacing, user_path
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.source import source_digest

_HEADER = "header"
SECONDS_BETWEEN_SAVES = 5.0


class Step(NamedTuple):
    """Some chains after a stretch, and their draws in it."""

    chains: list[Any]
    draws: Any


def fingerprint(*arrays: Any) -> str:
    """A digest of arrays, any of which may be None."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(np.shape(array)).encode())
        digest.update(b"" if array is None else np.ascontiguousarray(array, float).tobytes())
    return digest.hexdigest()


class Journal:
    """The steps of one call. Without a path it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, identity: Any, peers: Peers) -> None:
        """`identity` is a dict of all that the steps depend on."""
        self._path, self._peers = None, peers
        self._steps: list[Step] = []
        self._replayed = 0
        self._superseded: set[int] = set()  # steps whose chains have all moved on
        # The step counts at which a run can resume. A kill can leave one process a save ahead.
        self._points = [0]
        if path is None:
            return
        self._path = user_path(path).absolute()
        if peers.count > 1:
            self._path = Path(f"{self._path}.{peers.index}")
        self._identity = json.loads(json.dumps(identity | {"processes": peers.count}))
        self._identity["release"] = source_digest()  # other code takes other decisions
        with peers.together():
            if self._path.exists():
                self._read()
        shared = set.intersection(*({0, *points} for points in peers.gather(self._points)))
        del self._steps[max(shared) :]
        self._points = [len(self._steps)]
        with peers.together():
            remove_partial_files(self._path)
            self._write()

    def replay(self) -> Step | None:
        """The next step, if it has been taken before."""
        if self._replayed == len(self._steps):
            return None
        self._replayed += 1
        return self._steps[self._replayed - 1]

    def record(self, step: Step, started_from: list[Any]) -> Step:
        """Add a step, and save if it is time."""
        if self._path is None:
            return step
        used = {id(chain.cells) for chain in started_from}
        if self._steps and all(id(chain.cells) in used for chain in self._steps[-1].chains):
            self._superseded.add(len(self._steps))
        self._steps.append(step)
        self._replayed += 1
        self._drop_cells()
        if self._peers.gather(time.monotonic() > self._due)[0]:
            self.save()
        return step

    def save(self) -> None:
        if self._path is not None and self._points[-1] < len(self._steps):
            self._points = [*self._points[-1:] * (self._peers.count > 1), len(self._steps)]
            self._drop_cells()
            self._write()

    def _drop_cells(self) -> None:
        """Latent cells are as large as the table, so keep only those that resuming may need."""
        for number in self._superseded - set(self._points):
            chains, draws = self._steps[number - 1]
            self._steps[number - 1] = Step([chain._replace(cells=None) for chain in chains], draws)
        self._superseded &= set(self._points)

    def _write(self) -> None:
        assert self._path is not None
        began = time.monotonic()
        header = {"identity": self._identity, "points": self._points}
        arrays: dict[str, Any] = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for number, (chains, draws) in enumerate(self._steps):
            arrays |= _packed(f"{number} chains", chains) | _packed(f"{number} draws", [draws])
        with replacing(self._path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, **arrays)
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_SAVES, 30 * (now - began))

    def _read(self) -> None:
        assert self._path is not None
        advice = "It was left as it is. Give another checkpoint path, or delete it to start afresh."
        try:
            with self._path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop(_HEADER).tobytes())
            saved, self._points = header["identity"], header["points"]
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
        self._steps = [_unpacked_step(number, arrays) for number in range(self._points[-1])]


def _packed(prefix: str, values: list[Any]) -> dict[str, np.ndarray]:
    """Named tuples of arrays, stacked, under the paths of their fields."""
    if isinstance(values[0], dict):
        return {f"{prefix}.{name}": np.stack([v[name] for v in values]) for name in values[0]}
    if not isinstance(values[0], tuple):
        return {} if values[0] is None else {prefix: np.stack(values)}
    return {
        path: array
        for name in values[0]._fields  # type: ignore[attr-defined]
        for path, array in _packed(f"{prefix}.{name}", [getattr(v, name) for v in values]).items()
    }


def _unpacked_step(number: int, arrays: dict[str, np.ndarray]) -> Step:
    from msal_numpyro.sampler import chain  # it imports JAX, which a refusal does without

    def unpacked(path: str, index: int) -> Any:
        kind = chain.NESTED.get(path.replace(" ", ".").rpartition(".")[2])
        if path.endswith(".own"):
            names = [name for name in arrays if name.startswith(f"{path}.")]
            return {name.rpartition(".")[2]: arrays[name][index] for name in names}
        if kind is None:
            return arrays[path][index] if path in arrays else None
        fields = [unpacked(f"{path}.{name}", index) for name in kind._fields]
        return None if all(field is None for field in fields) else kind(*fields)

    count = len(arrays[f"{number} chains.components.mu"])
    chains = [unpacked(f"{number} chains", index) for index in range(count)]
    return Step(chains, unpacked(f"{number} draws", 0))
