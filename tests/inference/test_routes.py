"""The serial and parallel routes: their answers, how one is chosen, and the user's setting."""

import json

import jax
import numpy as np
import pytest

import gpx
from gpx import runtime
from gpx.cli.main import main
from gpx.harness import route_timings
from gpx.runtime import machine, routes, target, tuning, workers
from tests import dense
from tests.dense import assert_close, problem

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def small_cache(monkeypatch):
    """Makes a matrix of a hundred rows take the loops of a large one, in groups of four tiles."""
    monkeypatch.setattr(tuning, "CPU", tuning.CPU._replace(batch_elements=1))
    monkeypatch.setattr(tuning, "_ELEMENTS_PER_CORE", 4 * 16**2 / machine.usable_cores())


def test_the_parallel_route_gives_the_textbook_gradient_and_predictions(small_cache):
    params, x, y, x_test = problem(107, 5)

    def gradients(likelihood):
        return jax.jit(jax.value_and_grad(likelihood, argnums=(0, 1, 2)))(params, x, y)

    with gpx.linalg.route("parallel", tile=16):
        assert tuning.tile_layout(107) == (7, 16) and tuning.tiles_at_once(7, 16) == 4
        actual = gradients(gpx.exact.log_marginal_likelihood)
        mean, variance, _ = gpx.exact.predict(gpx.exact.train(params, x, y), x_test)
    assert_close(actual, gradients(dense.exact))
    assert_close((mean, variance), dense.predict(params, x, y, x_test))


def tiles_at_once(n):
    return tuning.tiles_at_once(*tuning.tile_layout(n))


def test_the_route_is_chosen_by_size_and_cores(monkeypatch):
    monkeypatch.setattr(machine, "usable_cores", lambda: 1)
    serial_layout = tuning.tile_layout(4000)
    assert tiles_at_once(4000) == 1
    monkeypatch.setattr(machine, "usable_cores", lambda: 2)
    on_two = tiles_at_once(4000)
    monkeypatch.setattr(machine, "usable_cores", lambda: 32)
    assert tiles_at_once(4000) > on_two > tiles_at_once(600) == 1
    with gpx.linalg.route("serial"):
        assert (tuning.tile_layout(4000), tiles_at_once(4000)) == (serial_layout, 1)
    with gpx.linalg.route("parallel", 64), target.known(is_cpu=True, is_single_threaded=True):
        assert (tuning.tile_layout(4000), tiles_at_once(4000)) == (serial_layout, 1)


@pytest.mark.parametrize("setting", [("serial",), ("parallel",), ("parallel", 17), ("auto", 999)])
def test_tiles_cover_any_size_in_whole_groups(setting):
    with gpx.linalg.route(*setting):
        for n in [*range(1, 300, 7), *range(300, 20_000, 997)]:
            count, width = tuning.tile_layout(n)
            assert count * width >= n
            assert count * (count + 1) // 2 % tuning.tiles_at_once(count, width) == 0


def test_the_tiles_of_a_large_matrix_add_little_to_the_cube_of_its_side(monkeypatch):
    monkeypatch.setattr(machine, "usable_cores", lambda: 1)
    for n in range(2000, 20_000, 97):
        count, width = tuning.tile_layout(n)
        products = count * (count * (count + 1) // 2 + count + 1)  # updates, panel and pivot
        assert 2 * width**3 * products < 1.4 * n**3


def test_the_parallel_route_keeps_wide_tiles_where_jax_would_not_share_narrow_ones(monkeypatch):
    with gpx.linalg.route("parallel"):
        monkeypatch.setattr(tuning, "_SHARES_NARROW_TILES", True)
        assert tuning.tile_layout(2000) == (14, 144)
        monkeypatch.setattr(tuning, "_SHARES_NARROW_TILES", False)
        assert tuning.tile_layout(2000) == (9, 224)


def test_the_setting_is_part_of_every_programs_key():
    matrix = np.eye(40, dtype=np.float32)
    users_own = jax.jit(lambda a: a * tuning.tile_layout(40)[0])

    def programs():
        executable = runtime.compiled(gpx.linalg.inverse_cholesky, matrix)
        return "f32[6,16,16]" in executable.as_text(), users_own(1)

    assert programs() == (False, 1)
    with gpx.linalg.route(tile=16):
        assert programs() == (True, 3)
        assert list(workers.each(lambda _: programs(), [0])) == [(True, 3)]
    assert programs() == (False, 1)


def test_the_setting_from_the_environment_and_bad_settings(monkeypatch):
    read = routes._from_environment.__wrapped__
    monkeypatch.setenv("GPX_ROUTE", "parallel:512")
    assert read() == ("parallel", 512) and str(read()) == "parallel:512"
    for text in ("fast", "serial:", "serial:big", "auto:3"):
        monkeypatch.setenv("GPX_ROUTE", text)
        with pytest.raises(ValueError, match="GPX_ROUTE must be one of auto, serial, parallel"):
            read()
    with pytest.raises(ValueError, match="Unknown route 'fast'"):
        gpx.linalg.route("fast")
    for tile in (0, 64.5, "64"):
        with pytest.raises(ValueError, match="whole number of at least 16"):
            gpx.linalg.route(tile=tile)


def test_bench_checks_each_route_against_the_textbook(tmp_path, capsys):
    try:
        status = main(f"bench --routes --m=20 --dimensions=2 --seconds=0 --out={tmp_path}".split())
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    textbook, *others = json.loads((tmp_path / "routes.json").read_text())["timings"]
    assert status == 0 and "For 20 rows" in capsys.readouterr().out
    assert textbook["route"] == "textbook"
    assert [record["route"] for record in others] == ["auto", "serial:16", "parallel:16"]
    assert all(record["agrees"] and record["difference"] < 1e-12 for record in others)


def test_bench_advises_only_a_setting_that_agrees_and_is_clearly_faster():
    def advice(*timings):
        fields = ("route", "run_s", "agrees")
        records = [{"m": 9, **dict(zip(fields, each, strict=True))} for each in timings]
        return route_timings.advice(records)

    slower = [("textbook", 0.1, None), ("auto", 1.0, True), ("serial:64", 0.2, False)]
    assert "GPX_ROUTE=parallel:32" in advice(*slower, ("parallel:32", 0.5, True))
    assert "no setting is clearly faster" in advice(*slower, ("parallel:32", 0.99, True))
    assert "no route agrees" in advice(("auto", 1.0, False))
