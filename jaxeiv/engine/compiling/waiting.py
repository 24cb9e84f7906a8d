"""What goes on while the user waits for the compiler."""

from __future__ import annotations

import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

PATIENCE = 1.5  # seconds
_NOTICE = "jaxeiv: compiling; later fits of this kind and size will be quick"

_speaking, _collecting = threading.Lock(), threading.Lock()  # of several threads or nested calls, the first has each


@contextmanager
def compiling() -> Iterator[None]:
    """Say why the wait is long, and collect garbage rarely meanwhile."""
    with _if_free(_speaking) as first, _notice(first and _is_watched()), rare_garbage_collection():
        yield


@contextmanager
def rare_garbage_collection() -> Iterator[None]:
    """Importing and tracing make so many objects that collecting them would take a quarter of the time."""
    with _if_free(_collecting) as first:
        usual = gc.get_threshold()
        if first and usual[0]:
            gc.set_threshold(max(usual[0], 200_000))
        try:
            yield
        finally:
            if first:
                gc.set_threshold(*usual)


@contextmanager
def _if_free(lock: threading.Lock) -> Iterator[bool]:
    taken = lock.acquire(blocking=False)
    try:
        yield taken
    finally:
        if taken:
            lock.release()


@contextmanager
def _notice(wanted: bool) -> Iterator[None]:
    """A line on standard error that is wiped when the wait ends. Logs and pipes never get it."""
    if not wanted:
        yield
        return
    shown = threading.Event()
    timer = threading.Timer(PATIENCE, lambda: (shown.set(), _write(f"\r{_NOTICE}")))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if shown.is_set():
            _write(f"\r{' ' * len(_NOTICE)}\r")


def _is_watched() -> bool:
    """Whether standard error is a terminal, or this is a notebook's kernel."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    with suppress(AttributeError, ValueError):
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False


def _write(text: str) -> None:
    with suppress(OSError, ValueError):
        print(text, end="", file=sys.stderr, flush=True)
