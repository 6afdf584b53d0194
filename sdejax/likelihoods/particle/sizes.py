"""A jump's size as a function of standard normal noise, which a guide can tilt."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from ..._numerics.streams import Stream

_BY_QUANTILE = (dist.Cauchy, dist.Gumbel, dist.Logistic, dist.Pareto, dist.Uniform)


def _tail(z: Array) -> Array:
    return jax.lax.erfc(z * 0.5**0.5) / 2


def size_from(
    size: Any, noise: Float[Array, " d"], stream: Stream, index: Int[Array, ""]
) -> Float[Array, " d"]:
    """What is not a smooth function of `noise` is drawn from the stream, and is never tilted."""
    kind = type(size)
    if not isinstance(size, dist.Distribution):
        return jnp.asarray(size, float)
    if kind is dist.Normal:
        return size.loc + size.scale * noise
    if kind is dist.MultivariateNormal:
        return size.loc + size.scale_tril @ noise
    if kind is dist.Delta:
        return jnp.broadcast_to(jnp.asarray(size.v, float), noise.shape)
    if kind is dist.Exponential:
        return -jnp.log(_tail(noise)) / size.rate
    if kind is dist.Laplace:
        return size.loc - size.scale * jnp.sign(noise) * jnp.log(2 * _tail(jnp.abs(noise)))
    if kind is dist.HalfNormal:
        return size.scale * jnp.abs(stream.normals(index, len(noise)))
    if kind in _BY_QUANTILE:
        return size.icdf(_tail(-noise))
    if kind in (dist.Independent, dist.ExpandedDistribution) and _is_entrywise(size.base_dist):
        return size_from(size.base_dist, noise, stream, index)
    is_transformed = kind.sample is dist.TransformedDistribution.sample
    if is_transformed and size.base_dist.shape() == noise.shape:
        value = size_from(size.base_dist, noise, stream, index)
        for transform in size.transforms:
            value = transform(value)
        return value
    words = jnp.stack(stream.branch(index)).view(jnp.uint32)
    return jnp.asarray(size.sample(jr.wrap_key_data(words, impl="threefry2x32")), float)


def _is_entrywise(size: Any) -> bool:
    """Whether `size_from` draws its entries apart, even if its parameters are scalars."""
    kinds = (dist.Normal, dist.Delta, dist.Exponential, dist.Laplace, dist.HalfNormal)
    return type(size) in (*kinds, *_BY_QUANTILE)
