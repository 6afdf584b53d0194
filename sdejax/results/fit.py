"""The result of sampling one posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..diagnostics.convergence import diagnose, has_moved
from ..problem.labels import flattened, label
from .predictive import Predictive
from .result import check_level


class ConvergenceWarning(UserWarning):
    """A result that should not be trusted as it stands."""


def summarise(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Of draws with shape (..., chains, draws)."""
    check_level(level)
    flat = draws.reshape(*draws.shape[:-2], draws.shape[-2] * draws.shape[-1])
    lower, upper = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=-1)
    ess, r_hat = diagnose(draws)
    mean, sd = flat.mean(-1, float), flat.std(-1, float, ddof=1)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "ess_bulk": ess, "r_hat": r_hat}


def summary_of(posterior: xr.Dataset, names: Sequence[str], level: float) -> pd.DataFrame:
    """Entries that cannot vary, such as a correlation's diagonal, are left out."""
    frames = [pd.DataFrame(summarise(np.zeros((0, 1, 4)), level))]
    for name in names:
        entries, draws = flattened(posterior[name], name, 2)
        is_common = posterior[name].ndim == 2 and not name.endswith(".initial")
        varies = has_moved(draws) | is_common  # a stuck chain must show
        if varies.any():
            frames.append(pd.DataFrame(summarise(draws[varies], level), np.array(entries)[varies]))
    return pd.concat(frames).rename_axis("parameter")


class Fit(Predictive):
    """Posterior draws, from `sj.fit`."""

    kind = "fit"
    _draws_group = "posterior"
    _run: Any = None  # the live chains, from which `sj.extend` goes on

    @property
    def posterior(self) -> xr.Dataset:
        """Each parameter and state, with dimensions (chain, draw, ...)."""
        return self._group("posterior")

    @property
    def sample_stats(self) -> xr.Dataset:
        """Each is the mean over the moves that led to a draw.

        `undefined` is the share of proposals that blew up or left the model's region.
        """
        return self._group("sample_stats")

    def summary(self, *, level: float = 0.95, states: bool = False) -> pd.DataFrame:
        """Mean, s.d., central interval, bulk effective sample size and R-hat, by parameter."""
        names = self._named_parameters + self._details["states"] * states
        return summary_of(
            self.posterior, [label(name) for name in names if label(name) in self.posterior], level
        )

    def _headline(self) -> str:
        sizes, seconds = self.posterior.sizes, sum(self.timings.values())
        line = (
            f"Fit by {self.method!r}: {sizes['chain']} chains of {sizes['draw']} draws, in "
            f"{seconds:.1f} s"
        )
        undefined = float(self.sample_stats["undefined"].mean())
        return line + f"; {undefined:.1%} of proposals left the model's region" * (
            undefined >= 5e-4
        )
