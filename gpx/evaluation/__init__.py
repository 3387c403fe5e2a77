"""Sweeps, metrics, benchmarks, plots and reports."""
