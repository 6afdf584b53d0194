"""From the priors to a proposal near the posterior, by tempered and adaptive importance sampling.

Every draw so far is weighed against the mixture of all the proposals so far (Cornuet et al. 2012).
So a mode that any round has touched keeps its weight, and no gradient or starting point is needed.
"""

import dataclasses

import numpy as np
from scipy.special import softmax

from .estimates import BATCH, Estimates
from .mixture import Mixture, effective_size, fitted

_LEAST_SHARE = 0.1  # of the draws for each component, as a light mode may grow with the power


def round_size(size: int) -> int:
    """The draws of a round, for so many parameters."""
    return BATCH * (2 + size // 2)


def needed_size(size: int) -> float:
    """An effective size at which the covariance of so many parameters can be judged."""
    return 20.0 + 6 * size


def evened(mixture: Mixture) -> Mixture:
    shares = np.maximum(mixture.shares, _LEAST_SHARE)
    return mixture._replace(shares=shares / shares.sum())


@dataclasses.dataclass
class Pool:
    """Rounds of equal size, on one likelihood."""

    proposals: list[Mixture] = dataclasses.field(default_factory=list)
    rounds: list[Estimates] = dataclasses.field(default_factory=list)

    def add(self, proposal: Mixture, found: Estimates) -> None:
        self.proposals.append(proposal)
        self.rounds.append(found._replace(filtered=found.filtered._replace(states=None), values={}))
        self.points = np.concatenate([each.common for each in self.rounds], dtype=float)
        self.log_prior = np.concatenate([each.log_prior for each in self.rounds], dtype=float)
        self.log_likelihood = np.concatenate([each.log_likelihood for each in self.rounds])
        densities = [proposal.log_density(self.points) for proposal in self.proposals]
        self._log_proposal = np.logaddexp.reduce(densities, axis=0) - np.log(len(densities))

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """For the prior times this power of the likelihood."""
        return self.log_prior + power * self.log_likelihood - self._log_proposal

    def power(self) -> float:
        """The greatest for which the draws are enough; or else that for which they are most."""
        powers = np.geomspace(1, 1e-12, 121)
        logs = self.log_weights(powers[:, None])  # pyright: ignore[reportArgumentType]
        if not np.isfinite(logs).any():
            return 0.0
        sizes = 1 / (softmax(logs, axis=1) ** 2).sum(1)
        return float(
            powers[(sizes >= min(needed_size(self.points.shape[1]), sizes.max() / 1.5)).argmax()]
        )

    def size(self, power: float = 1.0) -> float:
        return effective_size(self.log_weights(power))

    def fit(self, power: float, rng: np.random.Generator) -> Mixture:
        if self.size(power) > 2 * self.points.shape[1] + 3 or not self.points.size:
            return fitted(self.points, self.log_weights(power), rng)
        # So few draws show where to look, but not how widely.
        last = self.proposals[-1]
        chol = np.linalg.cholesky(last.covariance) / 2
        return Mixture.single(softmax(self.log_weights(power)) @ self.points, chol)

    def autocorrelation_time(self, proposal: Mixture) -> float:
        """Of independence sampling from it, by the mean square that its weights would have."""
        weights = self.log_weights()
        total = np.logaddexp.reduce(weights)
        ratios = weights + self._log_proposal - proposal.log_density(self.points)
        log_square = np.logaddexp.reduce(weights + ratios) - 2 * total + np.log(len(weights))
        return float(2 * np.exp(min(log_square, 50)) - 1)

    def effects(self, power: float) -> np.ndarray:
        """Those of the heaviest draws, unweighted: they only have to cover the posterior."""
        effects = np.concatenate([each.filtered.effects for each in self.rounds], dtype=float)
        logs = self.log_weights(power)
        best = np.argsort(-logs)[: int(min(3 * self.size(power), np.isfinite(logs).sum()))]
        return effects[best]
