import jax
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

import gpx
from gpx.inference.selection import neighbours, picking, rpc
from tests import dense

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
INPUTS = {
    "continuous": RNG.normal(size=(205, 3)),
    "grid with ties": np.indices((6, 6, 6), float).reshape(3, -1).T[:205],
    "duplicates": RNG.integers(0, 3, (205, 3)).astype(float),
    "one point": np.ones((205, 3)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", INPUTS)
def test_rpc_puts_each_row_in_one_balanced_cluster(kind, seed):
    x = INPUTS[kind]
    rows, mask, tree = jax.device_get(rpc.split(jax.random.key(seed), x, 16))
    assert sorted(rows[mask]) == list(range(205))
    assert set(mask.sum(1)) == {12, 13}
    # Every row is routed to a cluster that holds it, or a copy of it.
    for point, cluster in zip(x, np.asarray(jax.jit(rpc.Tree.assign)(tree, x)), strict=True):
        assert (x[rows[cluster][mask[cluster]]] == point).all(1).any()


def test_random_subsets_are_distinct_and_uniform():
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: picking.random(key, 10, 4)))(keys))
    assert all(len(set(draw)) == 4 for draw in draws)
    np.testing.assert_allclose(np.bincount(draws.ravel()) / 4000, 0.4, atol=0.03)


@pytest.mark.parametrize("kind", ["continuous", "duplicates"])
def test_each_fpc_centre_is_the_farthest_from_the_earlier_ones(kind):
    x = INPUTS[kind]
    rows = np.asarray(jax.jit(picking.farthest_points, static_argnums=2)(jax.random.key(1), x, 40))
    assert len(set(rows)) == 40
    for k in range(1, 40):
        distances = cdist(x, x[rows[:k]]).min(1)
        assert distances[rows[k]] == pytest.approx(distances.max())


def test_greedy_variance_follows_lapacks_pivoted_cholesky():
    params, x, _, _ = dense.problem(60, 3)
    rows = np.asarray(
        picking.greedy_variance(
            jax.random.key(0), gpx.kernels.se_ard, params, jax.device_put(x), 20
        )
    )
    order = np.r_[
        rows[0], np.delete(np.arange(60), rows[0])
    ]  # LAPACK breaks the first tie by position
    pivots = scipy.linalg.lapack.dpstrf(np.asarray(dense.se(params, x[order], x[order])))[1]
    assert list(rows) == list(order[pivots[:20] - 1])


@pytest.mark.parametrize(("dimensions", "uses_tree"), [(2, True), (20, False)])
def test_neighbours_are_the_nearest_by_either_route(dimensions, uses_tree):
    _, x, _, queries = dense.problem(500, dimensions)
    index = neighbours.Index(x)
    assert index.uses_tree == uses_tree
    np.testing.assert_array_equal(
        index.nearest(queries, 9), np.argsort(cdist(queries, x), 1)[:, :9]
    )


@pytest.mark.parametrize("count", [40, 500])
def test_distances_to_few_points_or_many_survive_an_offset_and_a_wild_point(count):
    _, x, _, queries = dense.problem(count, 6)
    queries = np.asarray(queries)
    x, queries = np.r_[x, np.full((1, 6), 1e12)] + 1e6, queries + 1e6
    distances, places = neighbours.Index(x, few_queries=True).measured(queries, 8)
    np.testing.assert_array_equal(places, np.argsort(cdist(queries, x), 1)[:, :8])
    np.testing.assert_allclose(distances, np.sort(cdist(queries, x), 1)[:, :8], rtol=1e-9)


def test_earlier_neighbours_are_the_nearest_that_come_before():
    x = INPUTS["continuous"]
    for row, found in enumerate(neighbours.nearest_earlier(x, 0, 5)):
        assert set(found) - {-1} == set(np.argsort(cdist(x[[row]], x[:row])[0])[:5])
