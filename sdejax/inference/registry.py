"""The methods, by name."""

from .method import Method
from .methods.hmc import HMC

METHODS: dict[str, type[Method]] = {method.name: method for method in (HMC,)}


def method_named(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. Choose from {list(METHODS)}, or pass an instance of a class "
            "in `sj.methods`."
        )
    return METHODS[method.lower()]()
