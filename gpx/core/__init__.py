"""Kernels, linear algebra and the plumbing that every layer above shares."""
