import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msal_numpyro.sampler.rows import SMALL_BLOCK as BLOCK
from msal_numpyro.sampler.rows import Rows, count_used, find_members, fold_members

ROOM, LENGTH = 5, 1024


def sort_and_visit(present, z):
    """Return the members, and how often a pass over each component visits each row."""
    rows = Rows(jnp.zeros((LENGTH, 1)), present, z, jnp.ones(LENGTH))
    members = find_members(rows, count_used(rows), ROOM)

    def visit(visits, index, is_member):
        return visits.at[index].add(is_member)

    def visits_of(g):
        return fold_members(visit, jnp.zeros(LENGTH, int), members, g)

    return members, jax.lax.map(visits_of, jnp.arange(ROOM))


@pytest.fixture(params=["as it is", "as on a GPU"])
def sorting(request):
    if request.param == "as on a GPU":
        request.getfixturevalue("as_on_a_gpu")
    # JAX would reuse its trace of a function that it has seen.
    return jax.jit(lambda present, z: sort_and_visit(present, z))


@pytest.mark.parametrize(
    ("counts", "absent"),
    [
        ([0, 0, 0, 0, 0], 0),
        ([0, 1, 0, 0, 0], 0),
        ([BLOCK - 1, BLOCK, 0, BLOCK + 1, 3], 50),
        ([LENGTH - 1, 0, 0, 0, 1], 0),
        ([0, 0, 0, 0, LENGTH], 0),
    ],
)
def test_the_sort_gives_each_component_its_rows_once(sorting, counts, absent):
    rng = np.random.default_rng(0)
    places = rng.permutation(sum(counts) + absent)[absent:]
    present = np.isin(np.arange(LENGTH), places)
    z = rng.integers(ROOM, size=LENGTH, dtype=np.int32)
    z[places] = np.repeat(np.arange(ROOM), counts)
    (order, start, count, _), visits = jax.tree.map(np.asarray, sorting(present, z))
    np.testing.assert_array_equal(count, counts)
    for g in range(ROOM):
        is_own = present & (z == g)
        np.testing.assert_array_equal(order[start[g] :][: count[g]], np.flatnonzero(is_own))
        np.testing.assert_array_equal(visits[g], is_own)
