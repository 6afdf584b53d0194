"""The result of maximising a likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .frames import dataset_to_frame
from .predictive import Predictive
from .result import check_level

Z_GRID = np.linspace(-5, 5, 501)
"""Where the ends of intervals are stored, in standard errors of the unconstrained scale."""


class Estimate(Predictive):
    """Maximum likelihood estimates, from `sj.estimate`. Predictions take them as true."""

    kind = "estimate"
    _draws_group = "conditional"
    _profile: Any = None  # the live likelihood's

    def _frame(self, name: str) -> pd.DataFrame:
        frame = dataset_to_frame(self._group(name))
        return frame.set_index(frame.columns[0])

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate, standard error and confidence interval, for the parameters common to all units.

        An interval is symmetric on the unconstrained scale, so it stays inside the support. A
        column `fault` appears if an estimate is on a boundary, or is not determined by the data.
        """
        check_level(level)
        table, quantiles = self._frame("estimates"), self._frame("quantiles").to_numpy()
        for position, (name, share) in enumerate({"lower": 1 - level, "upper": 1 + level}.items()):
            table.insert(
                2 + position,
                name,
                [np.interp(ndtri(share / 2), Z_GRID, row) for row in quantiles],  # pyright: ignore[reportArgumentType]
            )
        return table if any(table["fault"]) else table.drop(columns="fault")

    def profile(
        self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Likelihood-ratio intervals, for some rows of `summary` or all of them."""
        check_level(level)
        if self._profile is None:
            raise ValueError(
                "Profiles need the live result of `sj.estimate` by a method other than EM."
            )
        return self._profile(
            [parameters] if isinstance(parameters, str) else parameters and list(parameters), level
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates."""
        return self._frame("covariance")

    @property
    def effects(self) -> pd.DataFrame:
        """Each unit's most likely effects given the estimates, with their s.d. as `se`."""
        return self._frame("effects")

    @property
    def trace(self) -> pd.DataFrame:
        """The iterates, with a column for each parameter."""
        return self._frame("trace")

    @property
    def log_likelihood(self) -> float:
        """At the estimates."""
        return self._details["log_likelihood"]

    @property
    def log_likelihood_error(self) -> float:
        """Its Monte Carlo standard error, which is zero unless it was importance-sampled."""
        return self._details["log_likelihood_error"]

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self._details["degrees_of_freedom"] - self.log_likelihood)

    @property
    def converged(self) -> bool:
        """Whether the method's stopping rule was met, at a maximum."""
        return self._details["converged"]

    @property
    def check(self) -> dict[str, float]:
        """The `log_likelihood` by importance sampling, its `error`, and the least `ess` of a unit.

        But for EM, `shift` is a lower bound on the standard errors between its maximum
        and the estimates.
        """
        return self._details["check"]

    def _headline(self) -> str:
        error = f" ± {self.log_likelihood_error:.2g}" * (self.log_likelihood_error > 0)
        return (
            f"Estimate by {self.method!r}: log likelihood {self.log_likelihood:.2f}{error}, AIC "
            f"{self.aic:.2f}, in {sum(self.timings.values()):.1f} s"
        )
