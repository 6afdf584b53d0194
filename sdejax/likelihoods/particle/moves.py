"""One particle's way over an interval: blind, or bridged towards the next row's measurements."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..._numerics import kalman, linalg
from ..._numerics.kalman import Measurement
from ...data.segments import Intervals
from ...model.forcing import Forcing
from ...model.unit import Unit
from ...paths.schemes import Scheme, State
from ...problem.structure import Structure

BLIND_SHARE = 0.4
"""Of the particles. A bridge knows one way to the data, and these bound the others' weights."""


def log_mixture_ratio(tilt: Scalar, share: float = BLIND_SHARE) -> Scalar:
    """The log weight of a way whose density under the bridge is exp(`tilt`) times the scheme's."""
    return -jnp.logaddexp(np.log(share), np.log1p(-share) + tilt)


def tilted(
    centre: Float[Array, " k"],
    covariance: Float[Array, "k k"],
    noise: Float[Array, " k"],
    is_blind: Bool[Array, ""],
) -> tuple[Float[Array, " k"], Scalar]:
    """Noise from this normal distribution, unless blind; and its log density over the standard."""
    chol = linalg.cholesky(covariance)
    log_volume = jnp.log(linalg.diagonal(chol).prod())
    is_usable = jnp.isfinite(centre.sum() + chol.sum() + log_volume)
    taken = jnp.where(is_blind | ~is_usable, noise, centre + chol @ noise)
    white = jnp.where(is_blind, linalg.solve_lower(chol, noise - centre), noise)
    return taken, jnp.where(is_usable, (taken @ taken - white @ white) / 2 - log_volume, 0.0)


class Passage(NamedTuple):
    """One unit's interval. States are in the coordinates of the scheme's region."""

    scheme: Scheme
    structure: Structure
    unit: Unit
    row: Intervals

    @property
    def dt(self) -> Scalar:
        return self.row.duration / jnp.maximum(self.row.steps, 1)

    @property
    def noises(self) -> int:
        return self.scheme.noises(len(self.unit.start), self.structure.noises)

    def _at(self, step: Int[Array, ""]) -> tuple[Forcing, Scalar]:
        forcing = self.row.forcing
        keep = None if forcing.keep is None else jnp.where(step == 0, forcing.keep, 1.0)
        bolus = None if forcing.bolus is None else jnp.where(step == 0, forcing.bolus, 0.0)
        return dataclasses.replace(forcing, keep=keep, bolus=bolus), self.row.time + step * self.dt

    def _checked(self, y: State, moved: State, step: Array) -> State:
        """A particle that has left the model's domain is NaN, and so gets no weight."""
        forcing, t = self._at(step)
        is_inside = self.scheme.starts_inside(self.unit.sde, forcing, t, y)
        return jnp.where(is_inside, moved, jnp.nan)

    def blind(self, y: State, step: Int[Array, ""], noise: Float[Array, " k"]) -> State:
        forcing, t = self._at(step)
        moved = self.scheme.sample(self.unit.sde, forcing, t, y, self.dt, noise)
        return self._checked(y, moved, step)

    def _exact(self) -> tuple[Measurement, Bool[Array, " c"], Scalar]:
        """The exact columns, which of them a last step must meet, and the log Jacobian."""
        outline, region, observed = self.structure.outline, self.scheme.region, self.row.observed
        rows, columns = np.array(self.structure.exact_rows), outline.exact
        seen, values = observed.seen[0, columns], observed.values[0, columns] - rows[:, -1]
        states = [outline.measured[column] for column in columns]
        lower, upper = (
            np.array([np.nan if state is None else limit[state] for state in states])
            for limit in region.limits(len(outline.states))
        )
        is_inside = seen & (values != lower) & (values != upper)  # a bound has a mass, no density
        logged = np.array([state in region.logged for state in states])
        values = jnp.where(logged, jnp.log(jnp.where(logged & seen, values, 1.0)), values)
        measurement = Measurement(values, jnp.asarray(rows[:, :-1]), jnp.zeros(len(rows)))
        return measurement.rows(seen), is_inside, -jnp.sum(values * (logged & seen))

    def ahead(self, end: State, is_last: Bool[Array, ""]) -> Measurement:
        """The row's measurements, of the deviation from where the path is expected to end."""
        region, columns = self.scheme.region, self.structure.outline.exact
        inside = region.clip(self.unit.sde, end, inside=True)
        residual, matrix, variance = self.unit.linearise(region.unlogged(inside), self.row.observed)
        matrix = matrix * region.stretch(inside)
        found = Measurement(residual - matrix @ (end - inside), matrix, variance)
        is_noisy = ~np.isin(np.arange(len(variance)), columns)
        found = Measurement(*(part[is_noisy] for part in found))
        if not len(columns):
            return found
        exact = self._exact()[0]
        exact = exact._replace(value=exact.value - exact.matrix @ end)
        exact = exact.rows((self.row.observed.seen[0, columns]) & ~is_last)
        return Measurement(*map(jnp.concatenate, zip(found, exact, strict=True)))

    def bridged(
        self, y: State, step: Int[Array, ""], noise: Float[Array, " k"], is_blind: Bool[Array, ""]
    ) -> tuple[State, Scalar]:
        """The modified diffusion bridge, as a tilt of the step's noise; and that tilt's term."""
        (forcing, t), size = self._at(step), len(noise)
        mean, root = self.scheme.step(self.unit.sde, forcing, t, y, self.dt)
        left = (self.row.steps - 1 - step).astype(y.dtype)
        end = mean + left * (mean - self.scheme.jump(self.unit.sde, forcing, y))
        ahead = self.ahead(end, left == 0)
        reach = ahead.matrix @ root
        ahead = ahead._replace(matrix=jnp.concatenate([reach, jnp.sqrt(left) * reach], axis=1))
        ahead = ahead.rows((reach != 0).any(1))  # a row that no noise reaches cannot steer
        centre, covariance, _ = kalman.update(jnp.zeros(2 * size), jnp.eye(2 * size), ahead)
        taken, tilt = tilted(centre[:size], covariance[:size, :size], noise, is_blind)
        return self.blind(y, step, taken), tilt

    def pinned(self, y: State, noise: Float[Array, " k"]) -> tuple[State, Scalar]:
        """A Gaussian last step, which can meet the exact observations; and their density."""
        step, size = self.row.steps - 1, len(noise)
        (forcing, t), (exact, is_active, log_jacobian) = self._at(step), self._exact()
        mean, root = self.scheme.gaussian.step(self.unit.sde, forcing, t, y, self.dt)
        # A state that no noise reaches has to agree with its observation, to the table's digits.
        joint = jnp.concatenate([jnp.eye(size), root])
        padded = jnp.concatenate([jnp.zeros((len(exact.value), size)), exact.matrix], axis=1)
        centre, covariance, log_density = kalman.update(
            jnp.concatenate([jnp.zeros(size), mean]),
            joint @ joint.T,
            exact._replace(matrix=padded).rows(is_active),
        )
        # What is left of the noise's covariance is a projection, and so its own root.
        moved = centre[size:] + root @ (covariance[:size, :size] @ noise)
        return self._checked(y, moved, step), log_density + log_jacobian

    def log_density(self, y: State) -> Scalar:
        """Of the row's measurements, but for the exact ones that `pinned` has counted."""
        sde, region, row = self.unit.sde, self.scheme.region, self.row
        x = region.reported(sde, y)
        is_possible = self.scheme.is_defined(sde, row.forcing, row.time + row.duration, y)
        if len(columns := self.structure.outline.exact):
            exact, is_active, _ = self._exact()
            is_met = exact.matrix @ region.clip(sde, y) == exact.value
            is_possible &= (is_met | is_active | ~row.observed.seen[0, columns]).all()
        return jnp.where(is_possible, self.unit.log_density(x, row.observed), -jnp.inf)
