"""Other libraries as gpx methods, one file each: --methods=experiments/rivals/svgp.py:method."""
