"""NONMEM's event records, as a table of doses and measurements."""

from .reader import read_nonmem

__all__ = ["read_nonmem"]
