"""Choosing subsets, inducing points, clusters and neighbours."""
