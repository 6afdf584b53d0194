"""The particle filter's grid: the bias that it leaves, and which rows need more steps.

The log likelihood is estimated on the grid and on one with half its steps, at draws about the
posterior. To first order, the difference's slope times the covariance is the shift of the mean.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .. import _thresholds as thresholds
from ..likelihoods.particle.likelihood import ParticleLikelihood

_LONGEST = 16  # in usual intervals: a longer one starts with no more steps
_CAP = 10.0  # on a difference of log likelihoods: past it, one grid has simply failed


class Shift(NamedTuple):
    """From one grid to the other, in posterior s.d."""

    low: np.ndarray  # by parameter, less two standard errors
    high: np.ndarray  # and plus two
    by_row: np.ndarray  # the size of each row's part in it


def shift_of(away: np.ndarray, covariance: np.ndarray, changes: np.ndarray) -> Shift:
    """From the differences of each row's term, at draws that are `away` from the mean.

    A grid may fail only in a tail of the posterior, as where a rate is high. So no draw is set
    aside as an outlier, and a change in the s.d. counts as well as one in the mean.
    """
    chol, size = np.linalg.cholesky(covariance), len(covariance)
    scales = np.sqrt(np.diag(covariance))
    white, squares = np.linalg.solve(chol, away.T).T, (away / scales) ** 2 / 2
    design = np.column_stack([np.ones(len(away)), white, squares])
    capped = np.clip(np.nan_to_num(changes), -_CAP, _CAP)
    by_row = np.linalg.norm(np.linalg.lstsq(design, capped)[0], axis=0)
    # After a filter has lost all its particles, its later terms say nothing.
    totals = np.nansum(changes, axis=1)
    if not np.isfinite(centre := np.median(totals)):
        unknown = np.full(max(size, 1), np.inf)
        return Shift(unknown, unknown, by_row)
    totals = centre + np.clip(np.nan_to_num(totals - centre), -_CAP, _CAP)
    inverse = np.linalg.pinv(design)
    residuals = totals - design @ (inverse @ totals)
    # With no parameter, the change in the likelihood itself stands in for the states' shift.
    contrasts = inverse[None]
    if size:
        # The curvature's effect on each variance, by Isserlis's theorem, in Fisher's metric.
        correlations = covariance / np.outer(scales, scales)
        spreads = correlations**2 @ inverse[size + 1 :] / np.sqrt(2)
        contrasts = np.stack([chol / scales[:, None] @ inverse[1 : size + 1], spreads])
    shift, error = np.abs(contrasts @ totals), np.sqrt(contrasts**2 @ residuals**2)
    return Shift((shift - 2 * error).max(0), (shift + 2 * error).max(0), by_row)


@dataclasses.dataclass(frozen=True)
class RowGrid:
    """Units go in lockstep, so they share each row's count of steps for a usual interval."""

    lengths: np.ndarray  # (units, rows): in usual intervals
    counts: np.ndarray  # (rows,): even, so that they can be halved
    fineness: float = 1.0  # over that of the grid before, as its errors would weigh the rows
    last: Shift | None = None  # that was measured on that grid

    @classmethod
    def first(cls, likelihood: ParticleLikelihood) -> "RowGrid":
        gaps = np.asarray(likelihood.intervals.duration, float)
        usual = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
        count = 2 if gaps.size > thresholds.LONG_TABLE else 4
        return cls(np.clip(np.round(gaps / usual), 1, _LONGEST), np.full(gaps.shape[1], count))

    @property
    def steps(self) -> np.ndarray:
        return self.lengths * self.counts

    @property
    def has_room(self) -> bool:
        return bool(np.median(self.counts) < thresholds.MOST_STEPS_A_GAP)

    def bias(self, shift: Shift) -> tuple[np.ndarray, np.ndarray]:
        """Limits of what is left on this grid, given the shift to it."""
        order = thresholds.ASSUMED_ORDER
        if self.last is not None and np.isfinite([self.last.high, shift.high]).all():
            # Two checks put limits on the order.
            before, now = (
                [max(part.max(), 1e-9) for part in each[:2]] for each in (self.last, shift)
            )
            limits = np.log(np.divide(before, now[::-1])) / np.log(self.fineness)
            order = np.clip(np.clip(order, *limits), 0.5, 2)
        return shift.low / (2**order - 1), shift.high / (2**order - 1)

    def times(self, factor: int) -> "RowGrid":
        return RowGrid(self.lengths, factor * self.counts)

    def refined(self, shift: Shift, factor: float) -> "RowGrid":
        """The cheapest that is as good as `factor` times the steps, for errors of second order."""
        # An interval's error shows in its own row's term, and in part in the next one's.
        errors = shift.by_row + np.append(shift.by_row[1:], 0) / 2 + 1e-12
        pace = (errors / self.steps.max(0)) ** (1 / 3)
        scales = factor * np.geomspace(1 / pace.max(), 1 / pace.min(), 60)[:, None]
        counts = 2 * np.round(self.counts * np.clip(scales * pace, 1, 2 * factor) / 2 + 0.25)
        gains = (errors.sum() / ((self.counts / counts) ** 2 @ errors)) ** 0.5
        best = min(np.searchsorted(gains, 0.95 * factor), len(gains) - 1)
        return RowGrid(self.lengths, counts[best].astype(int), float(gains[best]), shift)
