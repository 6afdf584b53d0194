"""Observation laws, for `Model(observe={column: law})`."""

from .model.observations import (
    Binomial,
    Censored,
    Combined,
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
    "Combined",
    "CorrelatedNormal",
    "Exact",
    "Law",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
]
