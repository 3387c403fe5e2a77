"""The mathematics under every method: linear algebra, gradients and jitter."""
