"""One quick GP that finds the cavities for a likelihood, before the default's members are fitted.

Expectation propagation (`gpx.likelihoods`) needs several passes over the rows, and hyperparameters
that improve along the way. For every member, that would multiply the time of a fit. But
pseudo-observations depend only weakly on the cavities that they are made at. So a single member,
the pilot, makes the passes, and the ensemble is then fitted once to what they lead to.
"""

import numpy as np

from gpx.inference import patch_runs
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.learning import adam
from gpx.learning.schedule import Schedule, run_round, scaled_steps
from gpx.methods.default import kinds, replicates
from gpx.methods.default.candidates import candidates_of_kind
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.effort import plan_effort
from gpx.methods.default.holdout import Holdout
from gpx.methods.record import Settings
from gpx.types import Params, Prediction


class Pilot:
    """A member that takes turns at learning and at predicting each row from the others.

    Args:
      rows: the standardised training rows, with their first pseudo-observations.
      params: the kernel's default hyperparameters, or the user's.
      settings: the options of the fit.
      seed: fixes its random choices.
    """

    def __init__(self, rows: Rows, params: Params, settings: Settings, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self._settings = settings
        self._order = rng.permutation(rows.size)
        thinned = self._thinned(rows)
        everything = np.arange(thinned.size)
        nothing_held_out = Holdout(folds=[], visible=thinned.size, origin=everything)
        (self._candidate,) = candidates_of_kind(
            kinds.of_pilot(settings), thinned, nothing_held_out, None, params, settings, rng
        )
        self._effort = plan_effort(thinned.rows, settings).shared_by(1, thinned.size)
        usual_steps = CONSTANTS.effort.pilot_passes * adam.STEPS_A_ROUND
        steps = 0 if settings.fixed else scaled_steps(usual_steps, settings.max_iterations)
        self._schedule = Schedule(self._candidate.learner, everything, steps)

    def _thinned(self, rows: Rows) -> sites.Sites:
        """Returns the shuffled rows with their replicates thinned, the same ones in every pass."""
        thinned, _ = replicates.thin(
            rows.take(self._order), np.random.default_rng(0), self._settings
        )
        return thinned

    def cavities(self, rows: Rows) -> Prediction:
        """Learns for a round from these pseudo-observations, and predicts each row without it."""
        self._candidate.learner.sites = self._thinned(rows)
        if self._schedule.share_done < 1:
            run_round([self._schedule])
        member = self._candidate.member(self._effort)
        patch_runs.store(member.posterior)
        places = sites.places_among(member.posterior.rows(), rows)
        left_out = patch_runs.leave_one_out(member.posterior, places, with_residuals=False)
        return member.in_own_units(left_out, rows.x)
