"""How the library's programs are compiled."""

from collections.abc import Callable
from typing import Any

import equinox as eqx


def compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """``fn`` under ``jit``, with everything that is not an array taken as static."""
    return eqx.filter_jit(fn)
