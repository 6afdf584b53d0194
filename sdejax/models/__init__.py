"""The models of the papers that sdejax implements."""

from .logistic import Logistic, logistic_growth
from .networks import SIR, Aphid, GeneNetwork, LotkaVolterra
from .scalar import BirthDeath, CoxIngersollRoss, OrangeTree, OrnsteinUhlenbeck, TDiffusion

__all__ = [
    "SIR",
    "Aphid",
    "BirthDeath",
    "CoxIngersollRoss",
    "GeneNetwork",
    "Logistic",
    "LotkaVolterra",
    "OrangeTree",
    "OrnsteinUhlenbeck",
    "TDiffusion",
    "logistic_growth",
]
