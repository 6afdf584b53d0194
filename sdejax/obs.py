"""Observation laws, for `Model(observe={column: law})`."""

from .model.observations import (
    Binomial,
    Censored,
    CorrelatedNormal,
    Exact,
    Law,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
)

__all__ = [
    "Binomial",
    "Censored",
    "CorrelatedNormal",
    "Exact",
    "Law",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
]
