"""Some of C's functions in double precision, as arithmetic that fills vector lanes."""

import math
from collections.abc import Sequence

import numpy as np

from ..graph import Node, Value, apply, cast, where

# Adding this leaves a number's nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
# The first part has so few bits that its multiples are exact.
_LOG_2 = (0.693145751953125, 1.4286068203094173e-06)
_PI = (3.141592025756836, 6.278328328335192e-07, 1.2446744343793227e-13)


def _polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """In pairs, since Horner's chain would make each term wait for the last."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def exp(x: Node) -> Value:
    x = where(x > 710, 710, where(x < -746, -746, x))
    shifted = x * (1 / math.log(2)) + _ROUNDER
    whole, power = shifted - _ROUNDER, cast(shifted, np.int64, "view") - _ROUNDER_BITS
    rest = x - whole * _LOG_2[0] - whole * _LOG_2[1]
    value = 1 + rest * _polynomial([1 / math.factorial(k) for k in range(1, 14)], rest)
    half = apply("ashr", power, 1)  # one factor alone could be out of range
    for part in (half, power - half):
        value *= cast(apply("shl", part + 1023, 52), np.float64, "view")
    return value


def log(x: Node) -> Value:
    bits = cast(x, np.int64, "view")
    power = apply("ashr", bits - int(np.sqrt(0.5).view(np.int64)), 52)
    near_one = cast(bits - apply("shl", power, 52), np.float64, "view")
    whole = cast(power + _ROUNDER_BITS, np.float64, "view") - _ROUNDER
    ratio = (near_one - 1) / (near_one + 1)
    series = ratio * _polynomial([2 / (2 * k + 1) for k in range(11)], ratio * ratio)
    value = whole * _LOG_2[0] + (series + whole * _LOG_2[1])
    small = where(x >= 0, np.float64(-np.inf), np.nan)  # XLA too takes subnormal numbers for zero
    return where(x >= np.finfo(np.float64).tiny, where(x < np.inf, value, x), small)


def fmod(x: Node, y: Node) -> Value:
    """Exact where the processor fuses the product, and the quotient is under 2⁵³."""
    size, period = apply("fabs", x), apply("fabs", y)
    rest = where(size < period, size, size - apply("floor", size / period) * period)
    rest = where(rest < 0, rest + period, rest)  # the quotient was rounded up to a whole number
    return where(x < 0, -rest, rest)


def raised(x: Node, y: Node) -> Value:
    """Its relative error is the rounding of its logarithm, but whole numbers stay whole."""
    size = where(apply("eq", y, 0) | apply("eq", x, 1), 1, exp(y * log(apply("fabs", x))))
    is_whole, is_even = (apply("eq", own, apply("floor", own)) for own in (y, y * 0.5))
    is_count = is_whole & (y > 0) & apply("eq", x, apply("floor", x)) & (size < 2.0**40)
    size = where(is_count, apply("floor", size + 0.5), size)
    return where(x < 0, where(is_even, size, where(is_whole, -size, np.nan)), size)


def log1p(x: Node) -> Value:
    """The quotient makes up for the rounding of the sum."""
    total = 1 + x
    is_plain = apply("eq", total, 1) | apply("eq", x, np.inf)
    return where(is_plain, x, log(total) * (x / (total - 1)))


def _sine(x: Node, quarters: float) -> Value:
    """Of `x` and so many quarter turns. Past 2³⁰ its error grows to the rounding of `x`."""
    shifted = (x * (1 / math.pi) + quarters / 2) + _ROUNDER
    rest, whole = x, shifted - _ROUNDER - quarters / 2
    for part in _PI:
        rest -= whole * part
    rest = where(apply("fabs", rest) > 2, x - x, rest)
    series = [(-1) ** k / math.factorial(2 * k + 3) for k in range(10)]
    value = rest - rest * (rest * rest) * _polynomial(series, rest * rest)
    sign = apply("shl", cast(shifted, np.int64, "view"), 63)
    return cast(apply("xor", cast(value, np.int64, "view"), sign), np.float64, "view")


IN_ARITHMETIC = {
    "exp": exp,
    "log": log,
    "log1p": log1p,
    "fmod": fmod,
    "pow": raised,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
}
