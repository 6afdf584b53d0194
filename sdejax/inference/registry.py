"""The methods, by name."""

from .method import Method
from .methods.augmented import ACPMMH, Innovation
from .methods.gibbs import Gibbs
from .methods.hmc import HMC
from .methods.lna import LNA, LNAA, LNAM, RRTR
from .methods.particle import CPMMH, PMMH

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
