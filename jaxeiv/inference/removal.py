"""The few rows that carry an estimate (Broderick, Giordano and Meager 2020)."""

import numpy as np
from jaxtyping import Float, Int

from jaxeiv.engine.boundary.checks import require_choice, require_whole


def most_influential(changes: Float[np.ndarray, "n"], rows: int, direction: str) -> Int[np.ndarray, "rows"]:
    """The positions of the ``rows`` whose joint removal moves an estimate furthest, the strongest first.

    Args:
        changes: What removing each row does to first order: minus its influence times its count.
        rows: How many to remove.
        direction: ``"up"``, ``"down"``, or ``"either"`` for whichever goes further.
    """
    require_whole("rows", rows, 1, len(changes) // 2)
    require_choice("direction", direction, ("either", "up", "down"))
    order = np.argsort(changes, kind="stable")
    down, up = order[:rows], order[::-1][:rows]
    if direction == "either":
        return up if changes[up].sum() > -changes[down].sum() else down
    return up if direction == "up" else down
