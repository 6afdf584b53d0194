"""C's functions in double precision, as arithmetic that fills vector lanes."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special

from ..graph import Node, Value, apply, cast, where

# Adding this leaves a number's nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
# The first part has so few bits that its multiples are exact.
_LOG_2 = (0.693145751953125, 1.4286068203094173e-06)
_PI = (3.141592025756836, 6.278328328335192e-07, 1.2446744343793227e-13)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_ERFC_MIDDLE = 3.5


def _polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """In pairs, since Horner's chain would make each term wait for the last."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _size(x: Value) -> Value:
    return apply("fabs", x)


def _sign_bit(x: Value) -> Value:
    return cast(x, np.int64, "view") & np.iinfo(np.int64).min


def _flipped(value: Value, sign_bit: Value) -> Value:
    return cast(apply("xor", cast(value, np.int64, "view"), sign_bit), np.float64, "view")


def _odd(of_size: Callable[[Value], Value]) -> Callable[[Value], Value]:
    return lambda x: _flipped(of_size(_size(x)), _sign_bit(x))


def _exp(x: Value) -> tuple[Value, Value]:
    """And that less one."""
    x = where(x > 710, 710, where(x < -746, -746, x))
    shifted = x * (1 / math.log(2)) + _ROUNDER
    whole, power = shifted - _ROUNDER, cast(shifted, np.int64, "view") - _ROUNDER_BITS
    rest = x - whole * _LOG_2[0] - whole * _LOG_2[1]
    excess = rest * _polynomial([1 / math.factorial(k) for k in range(1, 14)], rest)
    value, half = 1 + excess, apply("ashr", power, 1)  # one factor alone could be out of range
    for part in (half, power - half):
        value *= cast(apply("shl", part + 1023, 52), np.float64, "view")
    return value, where(apply("eq", whole, 0), excess, value - 1)


def exp(x: Value) -> Value:
    return _exp(x)[0]


def expm1(x: Value) -> Value:
    return _exp(x)[1]


def log(x: Value) -> Value:
    bits = cast(x, np.int64, "view")
    power = apply("ashr", bits - int(np.sqrt(0.5).view(np.int64)), 52)
    near_one = cast(bits - apply("shl", power, 52), np.float64, "view")
    whole = cast(power + _ROUNDER_BITS, np.float64, "view") - _ROUNDER
    ratio = (near_one - 1) / (near_one + 1)
    series = ratio * _polynomial([2 / (2 * k + 1) for k in range(11)], ratio * ratio)
    value = whole * _LOG_2[0] + (series + whole * _LOG_2[1])
    small = where(x >= 0, np.float64(-np.inf), np.nan)  # XLA too takes subnormal numbers for zero
    return where(x >= np.finfo(np.float64).tiny, where(x < np.inf, value, x), small)


def log1p(x: Value) -> Value:
    """The quotient makes up for the rounding of the sum."""
    total = 1 + x
    is_plain = apply("eq", total, 1) | apply("eq", x, np.inf)
    return where(is_plain, x, log(total) * (x / (total - 1)))


def fmod(x: Node, y: Node) -> Value:
    """Exact where the processor fuses the product."""
    size, period = _size(x), _size(y)
    rest = where(size < period, size, size - apply("floor", size / period) * period)
    rest = where(rest < 0, rest + period, rest)  # the quotient was rounded up to a whole number
    return _flipped(rest, _sign_bit(x))


def raised(x: Node, y: Node) -> Value:
    """Its relative error is the rounding of its logarithm, but whole numbers stay whole."""
    size = where(apply("eq", y, 0) | apply("eq", x, 1), 1, exp(y * log(_size(x))))
    is_whole, is_even = (apply("eq", power, apply("floor", power)) for power in (y, y * 0.5))
    is_count = is_whole & (y > 0) & apply("eq", x, apply("floor", x)) & (size < 2.0**40)
    size = where(is_count, apply("floor", size + 0.5), size)
    signed = where(is_even, size, _flipped(size, _sign_bit(x)))
    return where(is_whole, signed, where(x < 0, np.nan, size))


def _sine(x: Value, quarters: float = 0) -> Value:
    """Of `x` and so many quarter turns."""
    shifted = (x * (1 / math.pi) + quarters / 2) + _ROUNDER
    rest, whole = x, shifted - _ROUNDER - quarters / 2
    for part in _PI:
        rest -= whole * part
    series = [(-1) ** k / math.factorial(2 * k + 3) for k in range(10)]
    value = rest - rest * (rest * rest) * _polynomial(series, rest * rest)
    return _flipped(value, apply("shl", cast(shifted, np.int64, "view"), 63))


def _tanh(size: Value) -> Value:
    return _size(expm1(-2 * size) / (expm1(-2 * size) + 2))


def _sinh(size: Value) -> Value:
    return 0.5 * (expm1(size) + expm1(size) / exp(size))


def _asinh(size: Value) -> Value:
    return log1p(size + size * size / (1 + apply("sqrt", 1 + size * size)))


def _acosh(x: Value) -> Value:
    return where(x < 1, np.nan, log1p((x - 1) + apply("sqrt", (x - 1) * (x + 1))))


def _angle(rise: Value, run: Value) -> Value:
    """In the first quadrant. It is measured from the nearer axis, or from the diagonal."""
    is_steep = rise > run
    low, high = where(is_steep, run, rise), where(is_steep, rise, run)
    is_middle = low > math.tan(math.pi / 8) * high
    ratio = where(is_middle, low - high, low) / where(is_middle, low + high, high)
    angle = ratio * _polynomial([(-1) ** k / (2 * k + 1) for k in range(20)], ratio * ratio)
    angle = where(is_middle, angle + math.pi / 4, angle)
    return where(is_steep, math.pi / 2 - angle, angle)


def atan2(y: Value, x: Value) -> Value:
    angle = _angle(_size(y), _size(x))
    return _flipped(where(x < 0, math.pi - angle, angle), _sign_bit(y))


def _other_side(x: Value) -> Value:
    """Of a right triangle whose hypotenuse is one."""
    return apply("sqrt", (1 - x) * (1 + x))


@functools.cache
def _erfc_series() -> list[float]:
    """Of (x + c) exp(x²) erfc(x), in (x - c) / (x + c), which maps all x > 0 into (-1, 1)."""

    def scaled(t: np.ndarray) -> Value:
        x = _ERFC_MIDDLE * (1 + t) / (1 - t)
        return (x + _ERFC_MIDDLE) * scipy.special.erfcx(x)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 22)).tolist()


def _erfc(size: Value) -> Value:
    size = where(size > 30, 30, size)
    share = 1 / (size + _ERFC_MIDDLE)
    return exp(-size * size) * share * _polynomial(_erfc_series(), (size - _ERFC_MIDDLE) * share)


def _erf(size: Value) -> Value:
    terms = [
        (-1) ** k * 2 / (math.sqrt(math.pi) * math.factorial(k) * (2 * k + 1)) for k in range(17)
    ]
    return where(size < 1, size * _polynomial(terms, size * size), 1 - _erfc(size))


def lgamma(x: Value) -> Value:
    """Stirling's series, eight steps further on if `x` is small."""
    is_small = x < 8
    far, skipped = where(is_small, x + 8, x), math.prod((x + k for k in range(1, 8)), start=x)
    series = _polynomial(_STIRLING, 1 / (far * far)) / far
    value = (far - 0.5) * (log(far) - 1) + (series + (math.log(2 * math.pi) - 1) / 2)
    value -= log(where(is_small, skipped, 1))
    return where(apply("eq", x, 1) | apply("eq", x, 2), 0, value)


IN_ARITHMETIC: dict[str, Callable[..., Value]] = {
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "fmod": fmod,
    "pow": raised,
    "sin": _sine,
    "cos": lambda x: _sine(x, 1),
    "tan": lambda x: _sine(x) / _sine(x, 1),
    "sinh": _odd(_sinh),
    "cosh": lambda x: 0.5 * (exp(x) + 1 / exp(x)),
    "tanh": _odd(_tanh),
    "asin": _odd(lambda size: _angle(size, _other_side(size))),
    "acos": lambda x: atan2(_other_side(x), x),
    "atan": _odd(lambda size: _angle(size, np.float64(1))),
    "atan2": atan2,
    "asinh": _odd(_asinh),
    "acosh": _acosh,
    "atanh": _odd(lambda size: 0.5 * log1p(2 * size / (1 - size))),
    "erf": _odd(_erf),
    "erfc": lambda x: where(x < 0, 2 - _erfc(_size(x)), _erfc(_size(x))),
    "lgamma": lgamma,
}


def _beyond(limit: float) -> Callable[[Value], Value]:
    return lambda x: _size(x) > limit


OUT_OF_RANGE: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(("sin", "cos", "tan"), _beyond(2.0**28)),
    **dict.fromkeys(("sinh", "cosh"), _beyond(700)),
    **dict.fromkeys(("asinh", "acosh"), _beyond(1e150)),
    "fmod": lambda x, y: _size(x) > 2.0**26 * _size(y),
    "pow": lambda x, y: _size(x) + _size(y) > 1e308,
    "atan2": lambda y, x: (_size(x) + _size(y) > 1e300) | (_size(x) + _size(y) < 1e-290),
    "lgamma": lambda x: (x < 0) | (x > 1e300),
}
"""The arguments for which that arithmetic would be wrong, and C's function is called."""
