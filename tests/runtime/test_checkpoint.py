import subprocess
import sys
import time

import numpy as np
import pytest

import msal_numpyro as msal
from msal_numpyro.runtime import checkpoint
from msal_numpyro.runtime.chains import Runner

DATA = msal.datasets.load_faithful()  # it has latent cells, and a run that is extended


@pytest.mark.integration
def test_a_killed_run_resumes_to_the_same_draws(tmp_path, monkeypatch):
    path, steps, run_all = tmp_path / "state", [], Runner._run_all
    monkeypatch.setattr(Runner, "_run_all", lambda *a, **k: steps.append(1) or run_all(*a, **k))
    unbroken, whole = msal.fit(DATA, 2, num_samples=8000), len(steps)
    script = f"""
import msal_numpyro as msal
from msal_numpyro.runtime import checkpoint
checkpoint.Journal._due = property(lambda _: 0, lambda *_: None)  # save at every step
msal.fit(msal.datasets.load_faithful(), 2, num_samples=8000, checkpoint={str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 1e6):
            time.sleep(0.01)
        process.kill()
    resumed = msal.fit(DATA, 2, num_samples=8000, checkpoint=path)
    assert 0 < len(steps) - whole < whole
    np.testing.assert_array_equal(resumed.idata.posterior["mu"], unbroken.idata.posterior["mu"])


@pytest.mark.parametrize("stop", range(0, 7, 2))
def test_an_interrupted_run_resumes_at_any_stage(tmp_path, monkeypatch, stop):
    unbroken, left, run_all = msal.fit(DATA, 2), iter(range(stop)), Runner._run_all

    def interrupted(*arguments, **options):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return run_all(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "_run_all", interrupted)
        with pytest.raises(KeyboardInterrupt):
            msal.fit(DATA, 2, checkpoint=tmp_path / "state")
    assert msal.fit(DATA, 2, checkpoint=tmp_path / "state").summary().equals(unbroken.summary())


def test_another_fits_checkpoint_is_refused_and_left_intact(tmp_path):
    path = tmp_path / "state"
    msal.fit(DATA, 2, checkpoint=path)
    saved = path.read_bytes()
    for data, options, cause in (
        (DATA[1:], {}, "data"),
        (DATA, {"seed": 1}, "seed"),
        (DATA, {"rounding": 1}, "rounding"),
    ):
        with pytest.raises(msal.InputError, match=f"other .*{cause}"):
            msal.fit(data, 2, checkpoint=path, **options)
    assert path.read_bytes() == saved
    for content in (b"my notes", b"", saved[:1000]):
        path.write_bytes(content)
        with pytest.raises(msal.InputError, match="not a checkpoint"):
            msal.fit(DATA, 2, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(msal.InputError, match="Cannot write"):
        msal.fit(DATA, 2, checkpoint=tmp_path / "absent" / "state")


def test_a_checkpoint_of_another_release_is_refused_and_left_intact(tmp_path, monkeypatch):
    path, options = tmp_path / "state", {"num_samples": 4}
    with monkeypatch.context() as patch, pytest.warns(msal.ConvergenceWarning):
        patch.setattr(checkpoint, "source_digest", lambda: "older")
        msal.fit(DATA, 2, checkpoint=path, **options)
    saved = path.read_bytes()
    with pytest.raises(msal.InputError, match="another release"):
        msal.fit(DATA, 2, checkpoint=path, **options)
    assert path.read_bytes() == saved


def test_a_race_resumes_too(tmp_path, frame, monkeypatch):
    first = msal.fit(frame, checkpoint=tmp_path / "state")
    monkeypatch.setattr(Runner, "_run_all", lambda *_: pytest.fail("sampled again"))
    assert msal.fit(frame, checkpoint=tmp_path / "state").selection.equals(first.selection)
