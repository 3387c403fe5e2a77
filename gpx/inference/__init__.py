"""Likelihoods, posteriors and predictions of each approximation, as pure functions."""
