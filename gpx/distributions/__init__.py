"""Predictive distributions of a new observation, with the method names of scipy.stats.

`base` has the interface and, with `beta`, the closed forms. `support` has the values that a target
can take. `shaped` has the default method's distribution, which is built from the piecewise linear
functions of `curve`. `learning` fits its shape, and `moments` gives each row its mean and variance.
"""
