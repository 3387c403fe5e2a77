"""Choosing rows: subsets, clusters, neighbours and centres."""
