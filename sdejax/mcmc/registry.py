"""The methods, by name."""

from .bridged.augmented import ACPMMH, Innovation
from .bridged.gibbs import Gibbs
from .bridged.pseudo_marginal import CPMMH, PMMH
from .gradient.hmc import HMC
from .gradient.lna import LNA, LNAA, LNAM, RRTR
from .gradient.marginal import Kalman, Mesh
from .independence.sampler import Particles
from .method import Method

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        HMC,
        Kalman,
        Mesh,
        Particles,
        LNA,
        PMMH,
        CPMMH,
        ACPMMH,
        Innovation,
        Gibbs,
        LNAA,
        LNAM,
        RRTR,
    )
}


def method_named(method: str | Method) -> Method | None:
    """None for "auto"."""
    if isinstance(method, str) and method.lower() == "auto":
        return None
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. Choose from {['auto', *METHODS]}, or pass an "
            "instance of a class in `sj.methods`."
        )
    return METHODS[method.lower()]()
