"""How the package speaks to its user: warnings, checks of arguments, and a progress bar."""

import logging
import numbers
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_PACKAGE = str(Path(__file__).parent)
_QUIET_SECONDS = 2.0

TALKATIVE = ContextVar("talkative", default=True)
"""Whether long waits are explained. Each public call sets it to its ``progressbar``."""


class SteinWarning(UserWarning):
    """An assumption of a method does not hold, or a slow path was taken.

    Examples
    --------
    Turn every such warning into an error:

    >>> import warnings
    >>> import pymc_stein as ps
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ps.SteinWarning)
    """


def warn(message: str) -> None:
    """Give a :class:`SteinWarning` that points at the first frame outside the package."""
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, SteinWarning, stacklevel=level)


def tell(message: str) -> None:
    """Say what is going on, where PyMC does."""
    if TALKATIVE.get():
        logging.getLogger("pymc").info(message)


@contextmanager
def telling_if_long(message: str) -> Iterator[None]:
    """Say what is going on, once that has taken a while."""
    timer = threading.Timer(_QUIET_SECONDS, logging.getLogger("pymc").info, [message])
    if talkative := TALKATIVE.get():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if talkative:
            timer.join()  # PyMC may be about to fork.


def listing(names: Iterable[object], most: int = 5) -> str:
    """Join the first few names for a message, and count the rest."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def positive_integer(name: str, value: Any) -> int:
    """Check an argument that counts something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def progress(items: Iterable[T], total: int, description: str, show: bool) -> Iterator[T]:
    """Yield the items, under a progress bar once the work has proved to be long."""
    iterator = iter(items)
    start = 0.0
    done = 0
    for item in iterator:
        yield item
        start, done = start or time.monotonic(), done + 1  # The first item may wait for a compiler.
        if show and done < total and time.monotonic() - start > _QUIET_SECONDS:
            break
    else:
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=total, completed=done)
        for item in iterator:
            yield item
            bar.advance(task)
