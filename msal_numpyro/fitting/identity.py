"""Identify a call, so that hosts can be held to the same one, and a checkpoint matched with it."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

from msal_numpyro.fitting.dataset import Dataset
from msal_numpyro.fitting.options import Options
from msal_numpyro.runtime.checkpoint import fingerprint
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.session import Session, opened

# A refusal names the argument that differs, where the rows' field has another name.
_ARGUMENT_OF_FIELD = {
    "x": "data",
    "known": "labels",
    "resolution": "rounding",
    "censored": "limits",
    "group": "groups",
    "shift": "batches",
    "indicators": "categorical",
}


@contextmanager
def agreed_peers(options: Options, request: Mapping[str, object]) -> Iterator[Peers]:
    """Yield the hosts, once they all have these options and this `request` of other arguments."""
    if options.method != "em":
        check_not_forked()
    peers = Peers(options.mesh)
    with peers.without_persistent_cache():
        has_checkpoint = {"checkpoint": options.checkpoint is not None}
        peers.require_same("arguments", _arguments(options, request) | has_checkpoint)
        yield peers


def session_for(
    data: Dataset, options: Options, request: Mapping[str, object]
) -> AbstractContextManager[Session]:
    """Return the session of a call on this table, which resumes from any checkpoint of it."""
    identity = _arguments(options, request)
    identity["prior"] = fingerprint(*options.prior) if isinstance(options.prior, tuple) else None
    data.peers.require_same("prior", identity["prior"])
    if options.checkpoint is not None:
        for field, values in data.local._asdict().items():
            identity[_ARGUMENT_OF_FIELD.get(field, field)] = fingerprint(values)
        identity["classes"] = data.overview.classes
        identity["mesh"] = None if options.mesh is None else int(options.mesh.size)
    return opened(data.peers, options.progress_bar, options.checkpoint, identity)


def _arguments(options: Options, request: Mapping[str, object]) -> dict[str, object]:
    variants = {"covariance": options.covariances, "family": options.families}
    return {**request, **options.recorded(), **variants}
