"""Observation laws: how a column of the table arises from the state."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln, log_ndtr, xlog1py, xlogy
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from .._numerics import linalg
from .sde import SDE, Param
from .tails import student_log_tail, summed_log_tail

Quantity = str | Callable[..., Array]
"""A state's name, a function of `x`, or a function of `(x, sde)` that may use parameters."""


def evaluate(of: Quantity, x: Float[Array, " d"], sde: SDE) -> Scalar:
    if isinstance(of, str):
        return x[sde.states.index(of)]
    value = jnp.asarray(of(x, sde) if uses_parameters(of) else of(x))
    if value.size != 1:
        raise ValueError(f"An observed function must give one number, not shape {value.shape}.")
    return value.reshape(())


def uses_parameters(of: Quantity) -> bool:
    if isinstance(of, str):
        return False
    parameters = inspect.signature(of).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional) == 2


def _as_gaussian(log_density: Callable[[Scalar], Scalar], value: Scalar) -> tuple[Scalar, Scalar]:
    score, curvature = jax.value_and_grad(jax.grad(log_density))(value)
    precision = jnp.maximum(jnp.maximum(-curvature, score**2 / 9), 1e-20)
    return score / precision, 1 / precision


class Law(eqx.Module):
    """The law of one column, given the value of the quantity `of`.

    To write your own, subclass it, declare its parameters as fields, and define `distribution`.
    """

    of: Quantity = eqx.field(static=True)

    is_gaussian: ClassVar[bool] = False
    allowed: ClassVar[str] = "in the law's support"

    def distribution(self, value: Scalar) -> dist.Distribution:
        """The column's law, given the value of `of`."""
        raise NotImplementedError(f"`{type(self).__name__}` needs a `distribution(value)` method.")

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        law = self.distribution(value)
        valid = law.support(y)  # pyright: ignore[reportOptionalCall]
        for name, constraint in law.arg_constraints.items():
            if name in vars(law) and not dist.constraints.is_dependent(constraint):
                valid &= constraint(getattr(law, name))
        return jnp.where(valid, law.log_prob(y), -jnp.inf)

    def log_tail(self, y: Scalar, value: Scalar, upper: bool) -> Scalar:
        """log P(Y ≥ y) if `upper`, or else log P(Y ≤ y)."""
        law = self.distribution(value)
        if law.is_discrete:
            y = jnp.ceil(y) if upper else jnp.floor(y)
        try:
            return jnp.log1p(-law.cdf(y - law.is_discrete)) if upper else jnp.log(law.cdf(y))
        except NotImplementedError:
            return summed_log_tail(self, y, value, upper)

    def sample(self, key: PRNGKeyArray, value: Scalar) -> Scalar:
        return jnp.asarray(self.distribution(value).sample(key), value.dtype)

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        """The residual and variance of a normal error that acts like this law near `value`.

        The exact methods use it only to guide their proposals.
        """
        # A value that cannot give `y`, as zero under proportional error, says nothing of its shape.
        near = jnp.where(jnp.isfinite(self.log_density(y, value)), value, y)
        residual, variance = _as_gaussian(lambda v: self.log_density(y, v), near)
        return residual + near - value, variance

    def allows(self, y: np.ndarray) -> np.ndarray:
        """Which values could arise at all. The others are refused as the table is read."""
        return np.ones(y.shape, bool)


class Exact(Law):
    """No error. `of` is a state's name or a linear function of the state."""

    is_gaussian = True

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        return jnp.zeros_like(value)  # paths are built to pass through y

    def sample(self, key: PRNGKeyArray, value: Scalar) -> Scalar:
        return value

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        return y - value, jnp.zeros_like(value)


class _NormalError(Law):
    is_gaussian = True

    def _scale(self, value: Scalar) -> Scalar:
        raise NotImplementedError

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        scale = self._scale(value)
        return linalg.standard_log_density((y - value) / scale) - jnp.log(scale)

    def log_tail(self, y: Scalar, value: Scalar, upper: bool) -> Scalar:
        return log_ndtr((value - y if upper else y - value) / self._scale(value))

    def sample(self, key: PRNGKeyArray, value: Scalar) -> Scalar:
        return value + self._scale(value) * jr.normal(key, dtype=value.dtype)

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        return y - value, jnp.asarray(self._scale(value), value.dtype) ** 2


class Normal(_NormalError):
    """Normal error with standard deviation `sd * abs(value)**power`."""

    sd: Param
    power: Param = 0

    def _scale(self, value: Scalar) -> Scalar:
        constant = isinstance(self.power, int) and self.power == 0
        return self.sd if constant else self.sd * jnp.abs(value) ** self.power


class _SignedNormal(Normal):
    def _scale(self, value: Scalar) -> Scalar:
        return self.sd * value**self.power


def as_fingerprinted(laws: Any) -> Any:
    """Stored fingerprints probe negative values, where `Normal`'s s.d. then had their sign."""

    def signed(law: Any) -> Any:
        return _SignedNormal(law.of, law.sd, law.power) if type(law) is Normal else law

    return jax.tree.map(signed, laws, is_leaf=lambda node: type(node) is Normal)


class Combined(_NormalError):
    """Normal error with variance `additive**2 + (proportional * value)**2`."""

    additive: Param
    proportional: Param

    def _scale(self, value: Scalar) -> Scalar:
        return jnp.sqrt(self.additive**2 + (self.proportional * value) ** 2)


class LogNormal(Law):
    """Normal error with standard deviation `sd` on the log scale, so the median is the value."""

    sd: Param

    is_gaussian = True
    allowed = "positive (use `obs.Normal`, or `obs.Censored` with a detection limit)"

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        return linalg.standard_log_density(jnp.log(y / value) / self.sd) - jnp.log(self.sd * y)

    def log_tail(self, y: Scalar, value: Scalar, upper: bool) -> Scalar:
        return log_ndtr(jnp.log(value / y if upper else y / value) / self.sd)

    def sample(self, key: PRNGKeyArray, value: Scalar) -> Scalar:
        return value * jnp.exp(self.sd * jr.normal(key, dtype=value.dtype))

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        return value * jnp.log(y / value), (self.sd * value) ** 2

    def allows(self, y: np.ndarray) -> np.ndarray:
        return y > 0


class StudentT(Law):
    """Heavy-tailed error: `scale` times a t variable with `df` degrees of freedom."""

    scale: Param
    df: Param

    def distribution(self, value: Scalar) -> dist.Distribution:
        return dist.StudentT(self.df, value, self.scale, validate_args=False)

    def log_tail(self, y: Scalar, value: Scalar, upper: bool) -> Scalar:
        z = (y - value if upper else value - y) / self.scale
        return jax.checkpoint(student_log_tail)(z, jnp.asarray(self.df, z.dtype))

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        return y - value, (self.df * self.scale**2 + (y - value) ** 2) / (self.df + 1)


class _Count(Law):
    allowed = "a whole number, zero or more"

    def allows(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y))


def _count_variance(mean: Scalar) -> Scalar:
    # A guide that trusted a variance near zero would pin the path to the boundary.
    return mean + 0.1


class Poisson(_Count):
    """A count whose mean is the value."""

    def distribution(self, value: Scalar) -> dist.Distribution:
        return dist.Poisson(value, validate_args=False)

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        density = xlogy(y, jnp.where(y == 0, 1.0, value)) - value - gammaln(y + 1)
        return jnp.where(value >= 0, density, -jnp.inf)

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        return y - value, _count_variance(value)


class NegativeBinomial(_Count):
    """A count whose mean is the value, and whose variance is `mean + mean**2 / concentration`."""

    concentration: Param

    def distribution(self, value: Scalar) -> dist.Distribution:
        mean = jnp.maximum(value, jnp.finfo(value.dtype).tiny ** 0.5)
        return dist.NegativeBinomial2(mean, self.concentration, validate_args=False)

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        k = self.concentration
        share = jnp.where(y == 0, 1.0, value / (value + k))
        density = xlogy(y, share) - k * jnp.log1p(value / k) - betaln(y + 1, k) - jnp.log(y + k)
        return jnp.where(value >= 0, density, -jnp.inf)

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        return y - value, _count_variance(value) + value**2 / self.concentration


class Binomial(_Count):
    """Successes in `trials` (a number or an `Input`), with the value as their probability."""

    trials: Param

    def distribution(self, value: Scalar) -> dist.Distribution:
        trials = jnp.asarray(self.trials).astype(int)
        return dist.BinomialProbs(value, trials, validate_args=False)

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        failures = self.trials - y
        ways = -jnp.log(self.trials + 1.0) - betaln(y + 1, failures + 1)
        density = ways + xlogy(y, value) + xlog1py(failures, -value)
        return jnp.where((value >= 0) & (value <= 1) & (failures >= 0), density, -jnp.inf)

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        trials = jnp.maximum(self.trials, 1e-6)
        return y / trials - value, _count_variance(trials * value * (1 - value)) / trials**2


def _only_where(condition: Array, tree: Any) -> Any:
    """Elsewhere no gradient passes, so a branch that is not taken cannot put a NaN in one."""

    def guarded(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(condition, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(guarded, tree)


def _log_tail(law: Law, y: Scalar, value: Scalar, upper: bool) -> Scalar:
    if type(law).log_tail is Law.log_tail:
        # A checkpoint keeps the sum from being written out term by term.
        return jax.checkpoint(partial(summed_log_tail, law, upper=upper))(y, value)
    return law.log_tail(y, value, upper)


class Censored(Law):
    """`law`, where a value at or past a limit says only that the measurement was past it.

    With `limit`, it lay between the two: above a `limit` that is less than `below`, or below one
    that is more than `above`.
    """

    law: Law
    below: Param
    above: Param
    interval: dict[str, Param]  # `limit`, if there is one
    sides: tuple[bool, ...] = eqx.field(static=True)  # for each limit, whether it is the upper

    def __init__(
        self, law: Law, below: Param = -np.inf, above: Param = np.inf, *, limit: Param = None
    ):
        if isinstance(law, Exact | CorrelatedNormal) or not isinstance(law, Law):
            raise TypeError("`Censored` needs the law of one column with error, such as `Normal`.")
        self.of, self.law, self.below, self.above = law.of, law, below, above
        self.interval = {} if limit is None else {"limit": limit}
        self.sides = tuple(
            upper
            for upper, limit in ((False, below), (True, above))
            if not (isinstance(limit, float) and np.isinf(limit))
        )

    def log_density(self, y: Scalar, value: Scalar) -> Scalar:
        past = {upper: y >= self.above if upper else y <= self.below for upper in self.sides}
        y, is_plain = jnp.clip(y, self.below, self.above), (y > self.below) & (y < self.above)
        law, at = _only_where(is_plain, (self.law, value))
        density = law.log_density(y, at)
        for upper, is_past in past.items():
            law, at = _only_where(is_past, (self.law, value))
            tail = _log_tail(law, y, at, upper)
            if self.interval:
                tail += self._log_share_within_limit(y, value, is_past, tail, upper)
            density = jnp.where(is_past, tail, density)
        return density

    def _log_share_within_limit(
        self, y: Scalar, value: Scalar, is_past: Array, tail: Scalar, upper: bool
    ) -> Scalar:
        limit = jnp.asarray(self.interval["limit"], value.dtype)
        cuts = is_past & (limit > y if upper else limit < y)
        if isinstance(self.law, _Count):  # the limit itself is within the interval
            limit = jnp.floor(limit) + 1 if upper else jnp.ceil(limit) - 1
            cuts &= limit >= 0
        # A limit at the edge of the support cuts nothing off, and its tail has no gradient.
        law, at, end = _only_where(jnp.asarray(False), (self.law, value, limit))
        cuts &= jnp.isfinite(_log_tail(law, jnp.where(cuts, end, y), at, upper))
        law, at = _only_where(cuts, (self.law, value))
        ratio = jnp.where(cuts, _log_tail(law, jnp.where(cuts, limit, y), at, upper) - tail, -1.0)
        return jnp.where(cuts, jnp.log(-jnp.expm1(ratio)), 0.0)

    def log_tail(self, y: Scalar, value: Scalar, upper: bool) -> Scalar:
        certain = y <= self.below if upper else y >= self.above
        return jnp.where(
            certain, 0.0, self.law.log_tail(jnp.clip(y, self.below, self.above), value, upper)
        )

    def sample(self, key: PRNGKeyArray, value: Scalar) -> Scalar:
        return jnp.clip(self.law.sample(key, value), self.below, self.above)

    def gaussian(self, y: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        censored, sign = (y <= self.below) | (y >= self.above), jnp.where(y <= self.below, 1, -1)
        y = jnp.clip(y, self.below, self.above)
        residual, variance = plain = self.law.gaussian(y, value)
        if not self.law.is_gaussian:  # the tail of its normal stand-in has cheap derivatives
            tail = _as_gaussian(
                lambda v: log_ndtr(sign * (residual + value - v) / variance**0.5), value
            )
        else:
            tail = super().gaussian(y, value)
        return jnp.where(censored, tail[0], plain[0]), jnp.where(censored, tail[1], plain[1])


class CorrelatedNormal(Law):
    """Normal errors for several columns at once; its key in `observe` is a tuple of them.

    `sd` is one parameter or a vector. `correlation` is a matrix, such as `dist.LKJ(n)`, or for two
    columns a number.
    """

    sd: Param
    correlation: Param

    is_gaussian = True

    def __init__(self, of: Sequence[Quantity], sd: Param, correlation: Param):
        self.of: Any = tuple(of)
        self.sd, self.correlation = sd, correlation

    def root(self, seen: Bool[Array, " p"]) -> Float[Array, "p p"]:
        """The Cholesky factor for the seen columns, with the identity in place of the others."""
        identity = jnp.eye(len(seen))
        correlation = jnp.where(identity == 1, 1.0, self.correlation)
        sd = jnp.broadcast_to(jnp.asarray(self.sd), seen.shape)
        both = seen[:, None] & seen[None, :]
        return linalg.cholesky(jnp.where(both, correlation * jnp.outer(sd, sd), identity))


def quantities(law: Law) -> tuple[Quantity, ...]:
    """What each of a law's columns measures."""
    return tuple(law.of) if isinstance(law, CorrelatedNormal) else (law.of,)
