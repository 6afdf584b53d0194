"""The methods, by name."""

from ..sampling.method import Method
from .augmented import ACPMMH, Innovation
from .gibbs import Gibbs
from .hmc import HMC
from .lna import LNA, LNAA, LNAM, RRTR
from .particle import CPMMH, PMMH

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (HMC, LNA, PMMH, CPMMH, ACPMMH, Innovation, Gibbs, LNAA, LNAM, RRTR)
}


def method_named(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. Choose from {list(METHODS)}, or pass an instance of a "
            "class in `sj.methods`."
        )
    return METHODS[method.lower()]()
