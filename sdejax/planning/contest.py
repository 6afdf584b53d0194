"""The particle engine as a contender: it takes a fit over whenever it would cost less work.

It also searches for the posterior from the priors, with no gradient and no reference path. That is
an independent check on the optimiser, which can settle in a false mode that looks sound.
"""

import dataclasses
from typing import Any

import numpy as np

from .. import _thresholds as thresholds
from .._compile.devices import in_background
from .._numerics.linalg import LOG_2PI
from .._numerics.progress import silence
from ..analysis.survey import near_bounds, survey
from ..mcmc.independence.mixture import Mixture
from ..mcmc.independence.sampler import Particles
from ..optimize.ascent import pick
from ..optimize.mode import Mode, find_mode, states_at
from .grid_error import path_weights, weight_spread
from .particles import Tuner
from .plan import Plan

_WEIGHED_PATHS = 64  # which give their variance to a fifth


def with_particles(plan: Plan, tuners: list[Tuner], why: str = "") -> Plan:
    return Plan(
        Particles(),
        plan.batch.with_steps([tuner.steps for tuner in tuners]),
        plan.traits,
        plan.region,
        is_chosen=plan.is_chosen,
        tuners=tuple(tuners),
        why=why,
    )


class Contender:
    def __init__(self, plan: Plan, draws: int):
        """For a plan with its mode, and the `draws` of all chains. It scouts on a spare core."""
        self._plan, self.draws = plan, draws
        self._tuner = Tuner(plan.batch, plan.traits, plan.region)
        self._is_cheap = self._tuner.cost(draws) <= thresholds.MODERATE_WORK
        self._scouting, self._is_ready = None, False
        self.deferred: Plan | None = None  # which goes ahead until its chains have run
        # The Kalman filter's likelihood is exact, so the optimiser has no false path to follow.
        if plan.method.has_grid and self._tuner.round_work <= thresholds.SCOUTING_WORK:
            self._scouting = in_background(self._scout)

    def _scout(self) -> None:
        silence()
        self._tuner.temper(thresholds.SCOUTING_WORK)

    @property
    def tuner(self) -> Tuner:
        """Once it has scouted. Only then is it told of the optimiser's modes, to be independent."""
        if self._scouting is not None:
            self._scouting.result()
        mode, was_ready, self._is_ready = self._plan.mode, self._is_ready, True
        if mode and not (was_ready or mode.faults) and np.isfinite(mode.root).all():
            chol = np.linalg.qr(np.asarray(mode.root[0], float).T).R.T
            for centre in (mode.point.common[0], mode.secondary[0]):
                if np.isfinite(centre).all():
                    self._tuner.hint(Mixture.single(centre, chol))
        return self._tuner

    def _excess(self, mode: Mode) -> tuple[float, dict[str, Any]]:
        """How far the best log posterior that it has seen is above the mode's; and where.

        A filter's estimate is seldom far too high, so a large excess is mass that was missed.
        """
        if (best := self.tuner.best) is None:
            return -np.inf, {}
        if mode.faults:
            return -np.inf, best[1]
        here = pick(mode.search.evaluate(mode.search.point), mode.best)
        excess = float(best[0] - here.total[0] - mode.point.effects.size * LOG_2PI / 2)
        if excess > thresholds.MISSED_MASS and mode.search.approximation.has_reference:
            # The linearised model may only be low. Guided paths show by how much, if their log
            # weights are about normal; but no likelihood is taken to lie far beyond all of them.
            logs = path_weights(mode, self._plan.batch.generator(6), _WEIGHED_PATHS)[0]
            with np.errstate(invalid="ignore"):
                likelihood = logs.mean(0) + np.minimum(logs.var(0) / 2, 3 * logs.std(0))
                excess -= np.fmax(np.sum(likelihood - here.likelihood[0]), 0)
        return excess, best[1]

    def instead(self, allowed: float, why: str) -> Plan | None:
        """Its plan, if a fit with it takes no more than this work."""
        if not self.tuner.settle(self.draws, allowed):
            return None
        self.deferred = None
        return with_particles(self._plan, [self.tuner], why)

    def _doubt(self, mode: Mode) -> str:
        """A reason to think that chains from this mode would give a wrong answer."""
        if mode.faults:
            return "the optimiser found no start"
        if self._excess(mode)[0] > thresholds.MISSED_MASS:
            return "a particle filter found mass that the optimiser had missed"
        return "the posterior has several modes" * (mode.concerns(0).secondary >= 0)

    def if_quicker(self, plan: Plan) -> Plan | None:
        """Its plan, if guided paths are likely to struggle and it is cheap."""
        mode, batch = plan.mode, plan.batch
        if mode is None or not plan.method.has_grid or not self._is_cheap:
            return None
        if any(batch.at_bounds(data).any() for data in batch.datasets):
            return None  # few particles land on a bound
        if mode.faults or mode.concerns(0).secondary >= 0:
            return self.instead(thresholds.MODERATE_WORK, self._doubt(mode))
        found = survey(batch, batch.scheme.region, mode.point, states_at(mode, batch))
        if near_bounds(batch, plan.region, found).any():
            return self.instead(thresholds.MODERATE_WORK, "paths come near a bound")
        if not _is_poorly_guided(plan):
            return None
        if why := self._doubt(mode):
            return self.instead(thresholds.MODERATE_WORK, why)
        why = "a linearised model guides the paths poorly"
        return self.instead(2 * thresholds.COMPILING_WORK, why)

    def checked(self, plan: Plan) -> Plan:
        """As `if_needed`, but a plan that gives no cause for doubt does not wait for it."""
        mode = plan.mode
        if self._is_ready or mode is None or mode.faults or mode.concerns(0).secondary >= 0:
            return self.if_needed(plan)
        self.deferred = plan
        return plan

    def second_look(self) -> Plan | None:
        """A better plan than the one that was deferred, if that has proved wrong."""
        plan, self.deferred = self.deferred, None
        return None if plan is None or (other := self.if_needed(plan)) is plan else other

    def if_needed(self, plan: Plan) -> Plan:
        """If this plan would be wrong: its own, within the whole budget; or this one, mended."""
        mode = plan.mode
        if mode is None or not (why := self._doubt(mode)):
            return plan
        if other := self.instead(thresholds.MOST_WORK, why):
            return other
        excess, values = self._excess(mode)
        if excess <= thresholds.MISSED_MASS and not (mode.faults and values):
            return plan
        again = find_mode(dataclasses.replace(plan.batch, init=values), mode.search.approximation)
        plan = dataclasses.replace(plan, mode=again)
        # The height of a poor guide's mode is too rough to compare.
        if self._excess(again)[0] > thresholds.MISSED_MASS and not _is_poorly_guided(plan):
            return dataclasses.replace(plan, mode=again._replace(has_missed_mass=True))
        return plan


def _is_poorly_guided(plan: Plan) -> bool:
    if plan.mode is None or not plan.mode.search.approximation.has_reference:
        return False
    return not weight_spread(plan.mode, plan.batch.generator(6)) < thresholds.POOR_GUIDE
