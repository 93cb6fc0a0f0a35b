"""What all the chains of one call share: the hosts, the checkpoint and the progress bar."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import NamedTuple

from msal_numpyro.runtime.checkpoint import Journal
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.progress import Progress


class Session(NamedTuple):
    """The services of one call."""

    peers: Peers
    journal: Journal
    progress: Progress


def silent() -> Session:
    """Return a session on one host, with no checkpoint and no progress bar."""
    peers = Peers(None)
    return Session(peers, Journal(None, {}, peers), Progress(False))


@contextmanager
def opened(
    peers: Peers,
    progress_bar: bool | None,
    checkpoint: str | os.PathLike[str] | None = None,
    identity: Mapping[str, object] | None = None,
) -> Iterator[Session]:
    """Open a session, and set JAX up for the block. `Journal` describes the last two arguments."""
    journal = Journal(checkpoint, identity or {}, peers)
    # This imports JAX, which bad input never needs.
    from msal_numpyro.runtime.compiling import jax_settings

    with closing(Progress(progress_bar if peers.index == 0 else False)) as progress, jax_settings():
        try:
            yield Session(peers, journal, progress)
        except KeyboardInterrupt:
            if peers.count == 1:
                journal.save()
            raise
    journal.save()
