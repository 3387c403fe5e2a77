"""Fitted models in the user's units: fit, predict, save and load."""
