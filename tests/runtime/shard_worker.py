"""One of two processes on loopback: `python -m tests.runtime.shard_worker INDEX PORT DIR [die]`."""

import os
import signal
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.studies import study_data


def shards():
    """A long shard, and a short one that holds a single cluster."""
    x, z = study_data(1, 0)
    second = (z == 1) & (np.arange(500) < 300)
    return x[~second], x[second]


def main(index, port, directory, dies):
    import jax

    import msal_numpyro as msal
    from msal_numpyro.fitting import search
    from msal_numpyro.runtime import checkpoint

    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, heartbeat_timeout_seconds=15
    )
    mesh, recorded, record = jax.make_mesh((2,), ("rows",)), [], checkpoint.Journal.record

    def counting(self, *step):
        if dies and len(recorded) == 7:
            os.kill(os.getpid(), signal.SIGKILL)
        recorded.append(self._replayed)
        self._due = 0  # save at every step
        return record(self, *step)

    def nudged(params, shared, factored=search.factored):
        return factored(params, shared)._replace(mu=params.mu + 1e-12 * index)

    try:
        msal.fit(shards()[index] * (np.inf if index else 1), 2, mesh=mesh)
    except msal.InputError as error:
        print("refused:", error, flush=True)
    # As if this host's processor rounded differently.
    with mock.patch.object(search, "factored", nudged):
        try:
            msal.fit(shards()[index], 2, mesh=mesh)
        except msal.FitError as error:
            print("stopped:", error, flush=True)
    checkpoint.Journal.record = counting
    result = msal.fit(
        shards()[index], 2, mesh=mesh, checkpoint=directory / "state", num_samples=400
    )
    result.save(directory / f"fit{index}.nc")
    print("replayed:", recorded[0], flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], Path(sys.argv[3]), "die" in sys.argv)
