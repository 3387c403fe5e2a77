"""The IFGT against the direct blocked product on synth2's training inputs, set-up included."""

import jax

import gpx
from gpx.harness import solving

if __name__ == "__main__":
    x = gpx.load_dataset("synth2").x_train
    with jax.enable_x64():
        direct, series = (
            solving.product_time(make, x, 1.0, 0)
            for make in (gpx.solvers.blocked_product, gpx.solvers.ifgt_product)
        )
    print(f"direct {direct['seconds']:.3g} s")
    print(f"IFGT {series['seconds']:.3g} s, with error {series['error']:.1e}")
    print(f"ratio {direct['seconds'] / series['seconds']:.3g}")
