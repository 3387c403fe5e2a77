"""Classes, counts, limits and weights, from a file to a saved model and its predictions."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpx
from gpx.cli.main import main

RNG = np.random.default_rng(0)
DOSE = np.linspace(0, 6, 40)
LEVEL = np.round(1 + np.sin(DOSE + 4) + RNG.normal(0, 0.1, 40), 3)
YEARS = RNG.uniform(0.5, 8, 40).round(2)
TABLE = pd.DataFrame(
    {
        "dose": DOSE,
        "ill": np.where(RNG.random(40) < LEVEL / 2, "yes", "no"),
        "flag": RNG.random(40) < LEVEL / 2,
        "lead": np.where(LEVEL < 0.7, "<0.7", LEVEL.astype(str)),
        "level": np.maximum(LEVEL, 0.7),
        "side": -1 * (LEVEL < 0.7),
        "claims": RNG.poisson(YEARS * np.exp(LEVEL - 1)),
        "years": YEARS,
    }
)
FIT = "fit --data=t.csv --method=full --fixed --lengthscale=1 --signal_std=1 --noise_std=0.1"
PARAMS = gpx.Params(np.zeros(1), np.array(0.0), np.log(0.1))


@pytest.fixture(autouse=True)
def beside_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)


def predictions(fit_flags, predict_flags=""):
    """Fits the file, and predicts that same file."""
    assert main(shlex.split(f"{FIT} {fit_flags}")) == 0
    assert main(shlex.split(f"predict --data=t.csv {predict_flags}")) == 0
    return pd.read_csv("predictions.csv")


def in_python(y, columns=("dose",), **options):
    """Returns the distribution that the same fit gives without any file."""
    x = TABLE[list(columns)]
    return gpx.distribution(gpx.fit(x, y, "full", params=PARAMS, fixed=True, **options), x)


@pytest.mark.parametrize("header", [True, False])
def test_text_classes_give_the_probability_of_a_named_class(header):
    TABLE[["dose", "ill"]].to_csv("t.csv", index=False, header=header)
    found = predictions("--plot=m.png", "--above=0 --quantiles=0.6")
    p = in_python(TABLE.ill == "yes", likelihood="bernoulli").mean()
    assert found.probability_yes.tolist() == pytest.approx(p)
    assert found.above_0.tolist() == pytest.approx(p)
    assert found["quantile_0.6"].tolist() == stats.bernoulli(p).ppf(0.6).tolist()


def test_several_targets_each_have_their_own_kind_and_columns():
    found = predictions("--features=dose --target=lead,ill --plot=m.png")
    assert [name for name in found if "probability" in name] == ["probability_yes_ill"]
    assert found.mean_lead.tolist() == pytest.approx(in_python(TABLE.lead).mean())
    assert found.probability_yes_ill.tolist() == pytest.approx(in_python(TABLE.ill).mean())


def test_booleans_with_a_gap_keep_their_label():
    Path("t.csv").write_text(TABLE[["dose", "flag"]].to_csv(index=False) + "3.0,NA\n")
    found = predictions("--likelihood=bernoulli --drop_missing")
    p = in_python(TABLE.flag, likelihood="bernoulli").mean()
    assert found.probability_True[:40].tolist() == pytest.approx(p)


@pytest.mark.parametrize(
    ("columns", "flags"), [(["dose", "lead"], ""), (["dose", "level", "side"], "--censored=2")]
)
def test_limits_in_a_file_without_names_are_censored(columns, flags):
    assert TABLE.lead[0] == "<0.7"  # which must not be taken for a name
    TABLE[columns].to_csv("t.csv", index=False, header=False)
    found = predictions(f"{flags} --plot=m.png")
    expected = in_python(TABLE.level, censored=TABLE.side).mean()
    assert found["mean"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("header", "flag"), [(True, "years"), (False, "0")])
def test_an_exposure_is_needed_to_predict_and_is_no_default_target(header, flag, capsys):
    columns = ["dose", "claims", "years"] if header else ["years", "dose", "claims"]
    TABLE[columns].to_csv("t.csv", index=False, header=header)
    found = predictions(f"--exposure={flag}", "--above=2")
    expected = in_python(TABLE.claims, ["dose", "years"], exposure="years")
    assert found.above_2.tolist() == pytest.approx(expected.sf(2))
    TABLE[columns].replace(YEARS[4], 0).to_csv("t.csv", index=False, header=header)
    assert main(["predict", "--data=t.csv"]) == 1
    assert f"line {5 + header}: the exposure" in capsys.readouterr().err


def test_weights_are_not_an_input():
    TABLE[["dose", "level", "years"]].to_csv("t.csv", index=False)
    found = predictions("--sample_weight=years --plot=m.png")
    assert gpx.load("model.npz").feature_names == ("dose",)
    expected = in_python(TABLE.level, sample_weight=YEARS).mean()
    assert found["mean"].tolist() == pytest.approx(expected)


@pytest.mark.skipif(not Path("/dev/stdout").exists(), reason="needs /dev/stdout")
def test_standard_output_holds_only_the_model(capfdbinary):
    assert main(shlex.split(f"{FIT} --features=dose --target=level --out=/dev/stdout")) == 0
    output = capfdbinary.readouterr()
    assert b"Saved to" in output.err
    assert b"Saved to" not in output.out
    assert np.load(io.BytesIO(output.out))["format_version"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit --target=level --censored=flag", "holds booleans"),
        ("fit --target=level --censored=claims", "--censored needs -1"),
        ("fit --target=level --sample_weight=side", "must not be negative"),
        ("fit --target=level --sample_weight=level", "also the target"),
        ("fit --target=claims --sample_weight=years --exposure=years", "both name"),
        ("fit --target=claims --likelihood=gamma", "Unknown likelihood"),
        ("fit --target=claims --likelihood=own_counts.py:mine", "holds no code"),
        ("sweep --target=level --censored=side", "cannot score censored"),
        ("sweep --target=lead", "cannot score censored"),
        ("sweep --target=level --sample_weight=years", "every row alike"),
    ],
)
def test_a_mistake_is_explained_before_any_fit(line, cause, capsys):
    Path("own_counts.py").write_text(
        "import gpx\nmine = gpx.likelihoods.poisson._replace(name='m')"
    )
    assert main([*line.split(), "--data=t.csv", "--features=dose"]) == 1
    assert cause in capsys.readouterr().err
