import numpy as np
import pytest

from msal_numpyro.model.variants.inverse_gamma import InverseGammaMixing
from msal_numpyro.sampler import hierarchy, sweep
from msal_numpyro.sampler.moves import collapsed
from tests.geweke import LIMIT, Case, z_scores

pytestmark = pytest.mark.usefixtures("x64")

OPTIONS = dict.fromkeys(("contaminated", "labels", "rounding", "missing", "censored"), True)
KINDS = ("full", "tied", "diag", "spherical")
LONG = {
    "everything, fixed prior": Case(3, family="gal", **OPTIONS),
    **{f"plain, p = {p}": Case(p, moves=False) for p in (1, 2, 3, 4)},
    **{f"moves, p = {p}": Case(p) for p in (1, 2, 3, 4, 5, 6)},
    **{kind: Case(3, covariance=kind) for kind in KINDS[1:]},
    **{option: Case(3, **{option: True}) for option in OPTIONS},
    **{f"learned, {kind}": Case(3, covariance=kind, learned=True) for kind in KINDS},
    **{f"gal, p = {p}": Case(p, family="gal") for p in (1, 2)},
    **{f"skew-t, p = {p}": Case(p, family="skew_t") for p in (1, 2)},
    "skew-t, everything, fixed prior": Case(3, family="skew_t", **OPTIONS),
    "skew-t, everything": Case(2, learned=True, family="skew_t", **OPTIONS),
    **{
        f"everything, {kind}": Case(2, covariance=kind, learned=True, family="gal", **OPTIONS)
        for kind in KINDS[:3]
    },
}


def test_the_sweep_keeps_the_joint_law():
    assert np.abs(z_scores(Case(2, learned=True))).max() < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG)
def test_the_sweep_keeps_the_joint_law_over_many_chains(name):
    scores = np.abs(z_scores(LONG[name], chains=5000, steps=20))
    print(f"Geweke, {name}: largest |z| of {len(scores)} is {scores.max():.2f}")
    assert scores.max() < LIMIT


@pytest.mark.slow
def test_a_planted_bug_is_caught(monkeypatch):
    """The rescaling move, told of one row too many."""
    rescale = sweep.rescale

    def miscounted(stream, target, components, statistics, nearest):
        wrong = statistics._replace(counts=statistics.counts + (statistics.counts > 0))
        return rescale(stream, target, components, wrong, nearest)

    monkeypatch.setattr(sweep, "rescale", miscounted)
    assert np.abs(z_scores(Case(2))).max() > LIMIT


def test_a_planted_bug_in_the_hierarchy_is_caught(monkeypatch):
    """The pooling's move, told of one row too many."""
    move = hierarchy._move_pooling
    monkeypatch.setattr(hierarchy, "_move_pooling", lambda *given: move(*given[:3], given[3] + 1))
    assert np.abs(z_scores(Case(2, moves=False, learned=True))).max() > LIMIT


@pytest.mark.slow
def test_a_planted_bug_in_the_tails_move_is_caught(monkeypatch):
    """It forgets its Jacobian."""
    propose = collapsed._tails

    def careless(*given):
        candidates, log_jacobian = propose(*given)
        return candidates, 0 * log_jacobian

    monkeypatch.setattr(collapsed, "_tails", careless)
    assert np.abs(z_scores(Case(2, family="gal"), chains=5000, steps=20)).max() > LIMIT


@pytest.mark.slow
def test_a_planted_bug_in_the_skew_t_family_is_caught(monkeypatch):
    """The density of w is given one degree of freedom too many."""
    kernel = InverseGammaMixing.kernel

    def miscounted(self, values):
        return kernel(self, {"degrees_of_freedom": values["degrees_of_freedom"] + 1})

    monkeypatch.setattr(InverseGammaMixing, "kernel", miscounted)
    assert np.abs(z_scores(Case(2, family="skew_t"))).max() > LIMIT
