"""The methods' options, for `sj.fit(..., method=sj.methods.ACPMMH(rho=0.9))`."""

from .mcmc.bridged.augmented import ACPMMH, Innovation
from .mcmc.bridged.gibbs import Gibbs
from .mcmc.bridged.pseudo_marginal import CPMMH, PMMH
from .mcmc.gradient.hmc import HMC
from .mcmc.gradient.lna import LNA, LNAA, LNAM, RRTR
from .mcmc.gradient.marginal import Kalman, Mesh
from .mcmc.independence.sampler import Particles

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
    "Particles",
]
