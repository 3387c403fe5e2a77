"""Sweeps, their results and report, the benchmark, and the named data sets."""
