"""Markov kernels in the style of blackjax. Each sees functions, and never a `Model`.

Every module has `init`, `build_kernel` and `as_top_level_api`, and runs under
`blackjax.util.run_inference_algorithm`.
"""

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
    "acpmmh",
    "conjugate",
    "crank_nicolson",
    "independence",
    "innovation",
    "pseudo_marginal",
    "split_hmc",
]
