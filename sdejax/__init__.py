"""Fit stochastic differential equations to sparse, noisy, partly observed data."""

from . import bridges, kernels, lna, models, obs, paths
from ._numerics.runtime import set_loop_option as _set_loop_option
from .data.tables import read_table
from .inference.fit import extend, fit
from .inference.sweeps import compare_bridges, sweep_bridges
from .model.effects import GammaPrecision, Input, Linear, Random, Shared
from .model.forcing import Dose
from .model.model import Model
from .model.reactions import Reactions
from .model.sde import SDE, Param
from .results.fit import ConvergenceWarning, Fit
from .results.simulation import simulate
from .results.storage import load

_set_loop_option()
