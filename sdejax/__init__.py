"""Fit stochastic differential equations to sparse, noisy, partly observed data."""

from . import bridges, datasets, kernels, lna, methods, models, obs, paths, plots
from ._compile.runtime import set_loop_options as _set_loop_options
from .api.comparison import evidence, log_likelihood
from .api.estimate import estimate
from .api.fit import extend, fit
from .api.fit_each import fit_each
from .api.leave_out import unit_log_likelihood
from .api.likelihood import Likelihood
from .api.refine import refine
from .api.sweeps import compare_bridges, sweep_bridges
from .api.unconstrained import Unconstrained, unconstrained
from .io.nonmem import read_nonmem
from .io.sbml.network import read_sbml
from .io.tables import read_table
from .model.effects import GammaPrecision, Input, Linear, Random, Shared
from .model.forcing import Dose
from .model.jumps import Jump
from .model.model import Model
from .model.reactions import Reactions
from .model.sde import SDE, Param
from .model.smooth import Smooth
from .model.stationary import Stationary
from .predict.simulation import simulate
from .results.estimate import Estimate
from .results.fit import ConvergenceWarning, Fit
from .results.fits import Fits
from .results.storage import load

__version__ = "0.3.0"
__all__ = [
    "SDE",
    "ConvergenceWarning",
    "Dose",
    "Estimate",
    "Fit",
    "Fits",
    "GammaPrecision",
    "Input",
    "Jump",
    "Likelihood",
    "Linear",
    "Model",
    "Param",
    "Random",
    "Reactions",
    "Shared",
    "Smooth",
    "Stationary",
    "Unconstrained",
    "bridges",
    "compare_bridges",
    "datasets",
    "estimate",
    "evidence",
    "extend",
    "fit",
    "fit_each",
    "kernels",
    "lna",
    "load",
    "log_likelihood",
    "methods",
    "models",
    "obs",
    "paths",
    "plots",
    "read_nonmem",
    "read_sbml",
    "read_table",
    "refine",
    "simulate",
    "sweep_bridges",
    "unconstrained",
    "unit_log_likelihood",
]

_set_loop_options()
