"""Overlapping patches, against exact GPs on each patch's rows."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpx
from gpx.inference import cells, patch, patch_runs
from gpx.inference.patchwork import Patchwork
from gpx.inference.rows import Rows
from gpx.runtime import tuning
from tests import dense
from tests.dense import assert_close

pytestmark = pytest.mark.usefixtures("x64")


def in_cells(n, m, overlap=2, **fields):
    params, x, y, x_test = jax.tree.map(np.asarray, dense.problem(n, 2))
    return Patchwork.in_cells(gpx.kernels.se_ard, params, Rows(x, y), m, overlap, **fields), x_test


def moments(work, x):
    return np.stack(patch_runs.predict(work, x)[:2], 1)


def test_each_patch_holds_its_cell_and_lists_its_rows_in_order():
    work, _ = in_cells(120, 64)
    assert work.patch_rows.shape == (4, 64)
    assert (np.diff(work.patch_rows, axis=1) > 0).all()
    own_cell = cdist(work.project(work.x), work.centres).argmin(1)
    assert all(row in work.patch_rows[cell] for row, cell in enumerate(own_cell))


def test_a_point_blends_the_exact_gps_of_its_two_nearest_cells():
    work, x_test = in_cells(120, 64)
    expected = []
    for point in x_test[:, None]:
        nearest = np.argsort(cdist(work.project(point), work.centres)[0])[:2]
        patches = work.patch_rows[nearest]
        both = np.hstack([dense.predict(work.params, work.x[r], work.y[r], point) for r in patches])
        expected.append(np.average(both, 1, weights=both[1] ** -3.0))
    assert_close(moments(work, x_test), np.array(expected))
    assert_close(np.stack(jax.jit(Patchwork.moments)(work, x_test)[:2], 1), np.array(expected))


def test_one_cell_is_the_exact_gp():
    work, x_test = in_cells(120, 128)
    expected = np.stack(dense.predict(work.params, work.x, work.y, x_test), 1)
    assert work.is_exact
    assert_close(moments(work, x_test), expected)
    compact = work.compact()
    assert_close(np.stack(jax.jit(type(compact).moments)(compact, x_test)[:2], 1), expected)


def test_no_factors_are_kept_beyond_their_bound_and_predictions_are_the_same(monkeypatch):
    stored, x_test = in_cells(120, 64)
    patch_runs.store(stored)
    size = sum(leaf.nbytes for batch in stored.stored for leaf in batch.factors)
    monkeypatch.setattr(cells, "MOST_STORED_BYTES", size // 2)
    on_demand, _ = in_cells(120, 64)
    patch_runs.store(on_demand)
    assert not on_demand.stored
    assert_close(moments(on_demand, x_test), moments(stored, x_test), 1e-12)


@pytest.mark.parametrize("m", [128, 64])
def test_left_out_predictions_are_those_of_patches_without_the_row(m):
    work, _ = in_cells(120, m, with_residuals=True)
    patch_runs.store(work)
    left_out = patch_runs.leave_one_out(work, np.array([3, 110]), seen=100)
    for place, row in enumerate([3, 110]):
        is_hidden = (np.arange(120) >= 100) | (np.arange(120) == row)
        without = dataclasses.replace(work, known_variance=np.where(is_hidden, 1e14, 0))
        actual = np.array([left_out.mean[place], left_out.variance[place]])
        assert_close(actual, moments(without, work.x[[row]])[0], 1e-6)


@pytest.mark.parametrize("m", [640, 64])
def test_few_points_are_predicted_one_by_one_as_they_are_among_many(m):
    work, x_test = in_cells(600, m, overlap=3, with_residuals=True)
    patch_runs.store(work)
    points = np.resize(x_test, (100, 2))
    assert work.are_few(3)
    assert not work.are_few(100)
    among_many = jax.tree.map(lambda field: field[:3], patch_runs.predict(work, points))
    assert_close(patch_runs.predict(work, points[:3]), among_many, 1e-9)


def test_residuals_are_those_of_refits_averaged_by_distance():
    work, x_test = in_cells(120, 128, with_residuals=True)
    patch_runs.store(work)

    def averages(rows, point):
        residuals = []
        for row in rows:
            others = rows[rows != row]
            refit = dense.predict(work.params, work.x[others], work.y[others], work.x[[row]])
            mean, variance = np.ravel(refit)
            noise = np.exp(2 * work.params.log_noise_std)
            residuals.append(abs(work.y[row] - mean) / np.sqrt(variance + noise))
        (r2,) = cdist(work.project(point), work.project(work.x[rows]), "sqeuclidean")
        weights = [(r2 / r2.mean() + offset) ** -power for offset, power in patch.RESIDUAL_SCALES]
        return np.array([[np.average(residuals, weights=each) for each in weights]])

    new = patch_runs.predict(work, x_test).loo_residual[:1]
    assert_close(new, averages(np.arange(120), x_test[:1]), 1e-7)
    own = patch_runs.leave_one_out(work, np.array([3]), seen=20).loo_residual
    assert_close(own, averages(np.delete(np.arange(20), 3), work.x[[3]]), 1e-7)


@pytest.mark.parametrize("m", [128, 64])
def test_leaving_out_gives_the_same_moments_without_residuals(m):
    work, _ = in_cells(120, m, with_residuals=True)
    patch_runs.store(work)
    rows = np.arange(120)
    bare = patch_runs.leave_one_out(work, rows, with_residuals=False)
    assert_close(bare[:2], patch_runs.leave_one_out(work, rows)[:2], 1e-12)
    assert bare.loo_residual.shape == (120, 0)


def test_predictions_do_not_depend_on_how_patches_are_batched(monkeypatch):
    def left_out():
        work, _ = in_cells(600, 64, overlap=3, with_residuals=True)
        return patch_runs.leave_one_out(work, np.arange(0, 600, 3), seen=500)

    together = left_out()
    monkeypatch.setattr(tuning, "CPU", tuning.CPU._replace(batch_elements=2 * 64**2))
    monkeypatch.setattr(cells, "_MOST_IN_BATCH", 8)
    assert_close(left_out(), together, 1e-8)


def test_jitter_is_no_part_of_a_left_out_variance():
    x = np.linspace(0, 1, 60)[:, None]
    params = gpx.Params(np.zeros(1), np.zeros(()), np.array(-25.0))
    work = Patchwork.in_cells(gpx.kernels.se_ard, params, Rows(x, np.sin(x[:, 0])), 64, 2)
    patch_runs.store(work)
    variance = patch_runs.leave_one_out(work, np.arange(20, 40)).variance
    assert work.jitter > 0
    assert variance.max() < work.jitter / 2


@pytest.mark.parametrize(("most_exact", "stays_exact"), [(0, False), (120, True)])
def test_an_update_splits_one_cell_only_beyond_its_limit(most_exact, stays_exact):
    whole, x_test = in_cells(120, 128)
    first = whole.rows().take(slice(60))
    work = Patchwork.in_cells(whole.kernel, whole.params, first, 64, 2, most_exact=most_exact)
    updated = work.update(whole.x[60:], whole.y[60:], None)
    assert updated.is_exact == stays_exact
    assert set(updated.patch_rows.ravel()) - {cells.PADDING} == set(range(120))
    tolerance = 1e-9 if stays_exact else 0.1
    np.testing.assert_allclose(moments(updated, x_test), moments(whole, x_test), atol=tolerance)


def test_leaving_out_many_rows_is_the_exact_gp_of_the_others():
    params, x, y, _ = dense.problem(120, 2)
    work = Patchwork.in_cells(gpx.kernels.se_ard, params, Rows(x, y), 128, 2)
    given, wanted = np.arange(0, 120, 2), np.array([7, 3, 111])
    expected = gpx.exact.predict(gpx.exact.train(params, x[given], y[given]), x[wanted])
    assert_close(work.leave_out(given, wanted), (expected.mean, expected.variance), 1e-7)
