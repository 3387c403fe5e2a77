"""auto on kin40k with 25,600 random training and 8,000 test rows, as in Wang et al. (2019)."""

import numpy as np
from absl import app, flags

import gpx

BUDGET = flags.DEFINE_float("budget_s", 120, "auto's budget.")
SEEDS = flags.DEFINE_list("seeds", "0,1,2", "Each seed draws its own split.")


def main(_: list[str]) -> None:
    data = gpx.load_dataset("kin40k")
    x, y = np.r_[data.x_train, data.x_test], np.r_[data.y_train, data.y_test]
    for seed in map(int, SEEDS.value):
        train, test, _rest = np.split(
            np.random.default_rng(seed).permutation(len(y)), [25_600, 33_600]
        )
        split = gpx.Dataset("kin40k", x[train], y[train], x[test], y[test])
        (r,) = gpx.sweep(split, "auto", runs=1, seed=seed, budget_s=BUDGET.value, progress=False)
        rmse = np.sqrt(r["smse"] * np.mean((y[test] - y[train].mean()) ** 2)) / y[train].std()
        fit_s = r["select_s"] + r["learn_s"] + r["train_s"]
        print(
            f"seed {seed}: RMSE {rmse:.4f} from {r['chosen_method']} {r['m']}; fit {fit_s:.1f} s, "
            f"test {r['test_s']:.1f} s, compile {r['compile_s']:.1f} s"
        )


if __name__ == "__main__":
    app.run(main)
