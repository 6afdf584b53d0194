"""The methods' options, for `sj.fit(..., method=sj.methods.ACPMMH(rho=0.9))`."""

from .samplers.augmented import ACPMMH, Innovation
from .samplers.gibbs import Gibbs
from .samplers.hmc import HMC
from .samplers.lna import LNA, LNAA, LNAM, RRTR
from .samplers.marginal import Kalman, Mesh
from .samplers.particle import CPMMH, PMMH

__all__ = [
    "ACPMMH",
    "CPMMH",
    "HMC",
    "LNA",
    "LNAA",
    "LNAM",
    "PMMH",
    "RRTR",
    "Gibbs",
    "Innovation",
    "Kalman",
    "Mesh",
]
