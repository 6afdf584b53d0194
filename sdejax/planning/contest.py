"""The particle engine as a contender: it takes a fit over whenever it would cost less work.

It also searches for the posterior from the priors, with no gradient and no reference path. That is
an independent check on the optimiser, which can settle in a false mode that looks sound.
"""

from typing import Any

import numpy as np

from .._compile.devices import in_background
from .._numerics.linalg import LOG_2PI
from .._numerics.progress import silence
from ..diagnostics import thresholds
from ..mcmc.independence.mixture import Mixture
from ..mcmc.independence.sampler import Particles
from ..optimize.mode import Mode
from .particles import Tuner
from .plan import Plan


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
    def __init__(self, plan: Plan, draws: int, *, scouts: bool):
        """`draws` are those of all chains. If it `scouts`, its search begins on a spare core."""
        self._plan, self.draws = plan, draws
        self._tuner = Tuner(plan.batch, plan.traits, plan.region)
        self._scouting = None
        if scouts and self._tuner.cost(draws) <= thresholds.MODERATE_WORK:
            self._scouting = in_background(self._scout)

    def _scout(self) -> None:
        silence()
        self._tuner.temper(thresholds.SCOUTING_WORK)

    @property
    def tuner(self) -> Tuner:
        if self._scouting is not None:
            self._scouting.result()
        return self._tuner

    def heed(self, mode: Mode) -> None:
        """Look also where the optimiser ended."""
        if not mode.faults:
            for centre in (mode.point.common[0], mode.rival[0]):
                if np.isfinite(centre).all() and np.isfinite(mode.root).all():
                    chol = np.linalg.qr(np.asarray(mode.root[0], float).T).R.T
                    self.tuner.hint(Mixture.single(centre, chol))

    def excess(self, mode: Mode) -> tuple[float, dict[str, Any]]:
        """How far the best log posterior that it has seen is above the mode's; and where.

        A filter's estimate is seldom far too high, so a large excess is mass that was missed.
        """
        if (best := self.tuner.best) is None or mode.faults:
            return -np.inf, {}
        height = np.max(mode.search.evaluate(mode.search.point).total)
        return float(best[0] - height - mode.point.effects.size * LOG_2PI / 2), best[1]

    def is_within(self, allowed: float) -> bool:
        """As far as is known, at no further cost."""
        return self.tuner.cost(self.draws) <= allowed

    def instead(self, allowed: float, why: str) -> Plan | None:
        """Its plan, if a fit with it takes no more than this work."""
        if not self.tuner.settle(self.draws, allowed):
            return None
        return with_particles(self._plan, [self.tuner], why)
