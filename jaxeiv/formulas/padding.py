"""Padding rows to a few sizes, so that tables of about the same size share a compiled program."""

from typing import Any

import numpy as np

from jaxeiv.formulas.rank import blocks

_SMALLEST_BUCKET = 256


def bucket(rows: int) -> int:
    """The padded size: four sizes to each doubling up to 65,536 rows, where compiling costs most, and then 32."""
    step = 2 ** max(0, (rows - 1).bit_length() - (3 if rows <= 2**16 else 6))
    return max(_SMALLEST_BUCKET, -(-rows // step) * step)


def stacked(columns: list[np.ndarray], size: int, dtype: Any = np.float64) -> np.ndarray:
    """The columns side by side above rows of zeros, aligned in memory so that JAX on a CPU need not copy them."""
    length = size * len(columns) * np.dtype(dtype).itemsize
    memory = np.empty(length + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    matrix, row = memory[start : start + length].view(dtype).reshape(size, len(columns)), 0
    for block in blocks(columns) if columns else ():
        matrix[row : row + len(block)] = block
        row += len(block)
    matrix[row:] = 0
    return matrix
