"""`gpx.fit`: from a table and options to a fitted model.

Read `fit.py` first. It calls, in this order:

    job.prepare      checks the request (`options`, `initial_params`, `memory`)
    one_target.run   fits each target by `job.run`, or in rounds by `robust`, by `weights`, or by
                     `propagation` if it has a likelihood or is censored (`observations`)
    job.run          standardises, runs the method's phases, and builds the model (`diagnostics`)
    assessment       adds what held-out predictions show: scores, a distribution and warnings

A method's phases are select, learn, train and test, and `gpx.methods.running` runs the first three.
The default method does its work in learn, by the steps that `gpx/methods/default/__init__.py`
lists.
"""
