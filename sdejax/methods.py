"""The methods' options, for `sj.fit(..., method=sj.methods.ACPMMH(rho=0.9))`."""

from .inference.methods.augmented import ACPMMH, Innovation
from .inference.methods.gibbs import Gibbs
from .inference.methods.hmc import HMC
from .inference.methods.lna import LNA, LNAA, LNAM, RRTR
from .inference.methods.particle import CPMMH, PMMH

__all__ = ["ACPMMH", "CPMMH", "HMC", "LNA", "LNAA", "LNAM", "PMMH", "RRTR", "Gibbs", "Innovation"]
