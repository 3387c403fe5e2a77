"""The exact GP on every row."""

from gpx.methods.sod import sod

full = sod._replace(name="full", sizes=(), options=())
