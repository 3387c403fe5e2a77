"""Titsias's variational bound: FITC's phases with another likelihood."""

from gpx.methods.fitc import inducing_method

vfe = inducing_method("vfe", variational=True)
