"""Predictive distributions of a new observation, with the method names of scipy.stats.

`base` has the interface and the closed forms. `shaped` has the default method's distribution,
which is built from the piecewise linear functions of `curve`, and `learning` fits its shape.
`support` has the values that a target can take, and `moments` gives each row its mean and variance.
"""
