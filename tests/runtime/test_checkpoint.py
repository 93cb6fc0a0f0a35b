import itertools
import subprocess
import sys
import time

import numpy as np
import pytest

import msal_numpyro as msal
from msal_numpyro.runtime import checkpoint
from msal_numpyro.runtime.driver import Driver
from tests.conftest import BRIEF, brief_fit

# Its rounded cells are latent, and so are part of a chain's state.
DATA = msal.datasets.load_faithful()


@pytest.mark.integration
def test_a_killed_run_resumes_to_the_same_draws(tmp_path, monkeypatch):
    path, steps, segments = tmp_path / "state", [], Driver._segments
    monkeypatch.setattr(Driver, "_segments", lambda *a, **k: steps.append(1) or segments(*a, **k))
    unbroken, whole = msal.fit(DATA, 2, num_samples=1500), len(steps)
    script = f"""
import msal_numpyro as msal
from msal_numpyro.runtime import checkpoint
checkpoint.Journal._due = property(lambda _: 0, lambda *_: None)  # save at every step
msal.fit(msal.datasets.load_faithful(), 2, num_samples=1500, checkpoint={str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 5e5):
            time.sleep(0.01)
        process.kill()
    resumed = msal.fit(DATA, 2, num_samples=1500, checkpoint=path)
    assert 0 < len(steps) - whole < whole
    np.testing.assert_array_equal(resumed.idata.posterior["mu"], unbroken.idata.posterior["mu"])


@pytest.mark.parametrize(
    "options", [BRIEF, pytest.param({}, marks=pytest.mark.integration)], ids=["brief", "default"]
)
@pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")
def test_a_run_that_is_interrupted_at_every_stage_resumes(tmp_path, monkeypatch, options):
    steps, segments = [], Driver._segments
    monkeypatch.setattr(Driver, "_segments", lambda *a: steps.append(1) or segments(*a))
    unbroken = msal.fit(DATA, 2, **options)
    # An attempt is interrupted as soon as it has made one new step.
    calls = itertools.count(1)

    def interrupted(*arguments):
        if next(calls) % 2 == 0:
            raise KeyboardInterrupt
        return segments(*arguments)

    monkeypatch.setattr(Driver, "_segments", interrupted)
    for _ in steps[1:]:
        with pytest.raises(KeyboardInterrupt):
            msal.fit(DATA, 2, checkpoint=tmp_path / "state", **options)
    resumed = msal.fit(DATA, 2, checkpoint=tmp_path / "state", **options)
    assert resumed.summary().equals(unbroken.summary())


def test_another_fits_checkpoint_is_refused_and_left_intact(tmp_path):
    path = tmp_path / "state"
    brief_fit(DATA, 2, checkpoint=path)
    saved = path.read_bytes()
    for data, options, cause in (
        (DATA[1:], {}, "data"),
        (DATA, {"seed": 1}, "seed"),
        (DATA, {"rounding": 1}, "rounding"),
    ):
        with pytest.raises(msal.InputError, match=f"other .*{cause}"):
            brief_fit(data, 2, checkpoint=path, **options)
    assert path.read_bytes() == saved
    for content in (b"my notes", b"", saved[:1000]):
        path.write_bytes(content)
        with pytest.raises(msal.InputError, match="not a checkpoint"):
            brief_fit(DATA, 2, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(msal.InputError, match="Cannot write"):
        brief_fit(DATA, 2, checkpoint=tmp_path / "absent" / "state")


def test_a_checkpoint_of_another_release_is_refused_and_left_intact(tmp_path, monkeypatch):
    path, options = tmp_path / "state", {"num_samples": 4}
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "source_digest", lambda: "older")
        brief_fit(DATA, 2, checkpoint=path, **options)
    saved = path.read_bytes()
    with pytest.raises(msal.InputError, match="another release"):
        brief_fit(DATA, 2, checkpoint=path, **options)
    assert path.read_bytes() == saved


def test_a_selection_resumes_too(tmp_path, frame, monkeypatch):
    first = brief_fit(frame[:100], checkpoint=tmp_path / "state")
    monkeypatch.setattr(Driver, "_segments", lambda *_: pytest.fail("sampled again"))
    assert brief_fit(frame[:100], checkpoint=tmp_path / "state").selection.equals(first.selection)
