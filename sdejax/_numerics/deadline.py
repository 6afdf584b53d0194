"""A user's deadline: the only way in which the clock can change a result."""

import contextlib
import contextvars
import math
import numbers
import time
from collections.abc import Iterator
from typing import Any

import jax

_end = contextvars.ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def deadline(seconds: Any) -> Iterator[None]:
    if seconds is not None and not (isinstance(seconds, numbers.Real) and float(seconds) > 0):
        raise ValueError(f"`max_seconds` must be a positive number, or None, not {seconds!r}.")
    if seconds is not None and jax.process_count() > 1:
        raise ValueError("Several hosts cannot agree on a deadline. Leave out `max_seconds`.")
    token = _end.set(math.inf if seconds is None else time.monotonic() + float(seconds))
    try:
        yield
    finally:
        _end.reset(token)


def is_overdue() -> bool:
    return time.monotonic() > _end.get()
