"""Iterative solvers for (K + noise I) alpha = y, and the kernel products they use."""
