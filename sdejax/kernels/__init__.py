"""Markov kernels in the style of blackjax. Each sees functions, and never a `Model`.

`particle_filter` makes the estimates that `pseudo_marginal` needs. Every module has `init`,
`build_kernel` and `as_top_level_api`, and runs under `blackjax.util.run_inference_algorithm`.
"""

from ..likelihoods.bridged.filter import Noise, particle_filter
from . import (
    acpmmh,
    conjugate,
    crank_nicolson,
    independence,
    innovation,
    pseudo_marginal,
    split_hmc,
)

__all__ = [
    "Noise",
    "particle_filter",
    "acpmmh",
    "conjugate",
    "crank_nicolson",
    "independence",
    "innovation",
    "pseudo_marginal",
    "split_hmc",
]
