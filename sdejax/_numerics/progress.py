"""The progress bar, which keeps ticking while a program compiles."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator
from typing import Any

import jax
from tqdm.auto import tqdm

_bar: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def progress_bar(show: bool, total: int | None, description: str, unit: str) -> Iterator[Any]:
    hidden, closed = not show or jax.process_index() > 0, threading.Event()

    def tick() -> None:
        while not closed.wait(1):
            bar.refresh()

    with tqdm(total=total, desc=description, unit=unit, disable=hidden, leave=False) as bar:
        token = _bar.set(bar)
        if not hidden:
            threading.Thread(target=tick, daemon=True).start()
        try:
            yield bar
        finally:
            closed.set()
            _bar.reset(token)


def announce(activity: str) -> None:
    """Say what is being done, on the bar that is open, if one is."""
    if (bar := _bar.get()) is not None:
        bar.set_description_str(activity)


def silence() -> None:
    """For a job in the background, whose activity is not what the user waits for."""
    _bar.set(None)
