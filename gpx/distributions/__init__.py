"""Predictive distributions of a new observation, under the names that scipy.stats uses."""
