"""What goes on while the user waits for the compiler."""

import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

PATIENCE = 1.5  # seconds
_NOTICE = "jaxeiv: compiling; later fits of this kind and size will be quick"
_RARELY = 200_000  # new objects between collections of garbage

_speaking = threading.Lock()  # of several threads or nested calls, the first has it


@contextmanager
def compiling() -> Iterator[None]:
    """Say why the wait is long, and collect garbage rarely meanwhile."""
    with _notice(), rare_garbage_collection():
        yield


@contextmanager
def rare_garbage_collection() -> Iterator[None]:
    """Importing and tracing make so many objects that collecting them would take a quarter of the time."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _RARELY:  # collection is off, or another call has made it rare and will restore it
        yield
        return
    gc.set_threshold(_RARELY)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def _notice() -> Iterator[None]:
    """A line on standard error that is wiped when the wait ends. Logs and pipes never get it."""
    if not (_is_watched() and _speaking.acquire(blocking=False)):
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
        _speaking.release()


def _is_watched() -> bool:
    """Whether standard error is a terminal, or this is a notebook's kernel."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    with suppress(AttributeError, ValueError):
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    return False


def _write(text: str) -> None:
    with suppress(OSError, ValueError):
        print(text, end="", file=sys.stderr, flush=True)
