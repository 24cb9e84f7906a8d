"""`WangHsiao` in NumPy and SciPy, for one regressor and one instrument."""

import numpy as np
from scipy.linalg import convolution_matrix
from scipy.optimize import least_squares

GRID = np.linspace(-6, 6, 256)
STEP = GRID[1] - GRID[0]


def wang_hsiao(y, x, instruments, g, init):
    """The same bins, smoother, trimming and conditions. ``g(x, params)`` takes a vector ``x``.

    The standard errors include the smoothing and the first stage, to first order. They take the bandwidth and the
    grid as fixed. Diagnostics and the distribution of the first stage's error are left out.
    """
    n, origin = len(y), x.mean()
    v = instruments - instruments.mean()
    v /= np.sqrt(v @ v / n)
    x = x - origin
    scale = v @ x / n
    residual = x - scale * v
    reach = np.sqrt(4 + residual @ residual / n / scale**2)

    place = (v - GRID[0]) / STEP
    inside = (place >= 0) & (place <= len(GRID) - 1)
    cell = np.clip(place.astype(np.intp), 0, len(GRID) - 2)
    upper = (place - cell) ** 2 * (3 - 2 * (place - cell)) * inside
    values = np.stack([inside, y, x, x * y]) * inside
    bins = np.array([np.bincount(cell, value, len(GRID)) for value in values])
    moved = np.array([np.bincount(cell, value * upper, len(GRID)) for value in values])
    bins = (bins - moved + np.roll(moved, 1, axis=1)) / n

    width = np.hypot(0.5 * n**-0.2, 0.7 * STEP)
    gaps = GRID - GRID[:, None]
    kernel = np.exp(-0.5 * (gaps / width) ** 2) * STEP / (width * np.sqrt(2 * np.pi))
    kernels = np.stack([kernel, kernel * gaps, kernel * gaps**2])
    local = kernels @ bins.T  # (power of the gap, node, variable)

    def regressions(local, scale):
        density = local[0, :, :1]
        share = local / (density + 1e-30)
        slope = (share[1] - share[1, :, :1] * share[0]) / (share[2, :, :1] - share[1, :, :1] ** 2 + 1e-3 * width**2)
        _, of_y, of_x, of_xy = (share[0] - slope * share[1, :, :1]).T
        kept = 1 - 1 / (1 + (density[:, 0] * np.sqrt(2 * np.pi) / (0.6 * n ** (-1 / 3) * STEP)) ** 4)
        return kept * np.stack([of_y, (of_xy - of_x * of_y) / scale + GRID * of_y])

    def curve_and_norm(params, origin, scale):
        curve = g(origin + scale * GRID, params)
        blurred = kernel @ np.column_stack([reach * curve, GRID * curve])
        return curve, STEP * np.sqrt(5 / np.sum(blurred**2))

    heights = STEP * np.array([1, 1 / (2 * reach)])

    def conditions(params, smooth, origin=origin, scale=scale):
        curve, norm = curve_and_norm(params, origin, scale)
        shape = np.convolve(GRID * curve, smooth[0]) - np.convolve(curve, smooth[1])
        return np.append(norm * shape[::2], heights * (np.stack([curve, GRID * curve]) - smooth).sum(1))

    smooth = regressions(local, scale)
    found = least_squares(conditions, init, args=(smooth,), method="lm", ftol=1e-12, xtol=1e-10)

    sensitivity, (curve, norm) = -np.linalg.pinv(found.jac), curve_and_norm(found.x, origin, scale)
    on_smooth = np.stack([sensitivity[:, :-2] @ convolution_matrix(f, len(GRID))[::2] for f in (GRID * curve, -curve)])
    on_smooth = norm * on_smooth - (sensitivity[:, -2:] * heights).T[..., None]
    # The regressions at a node depend on that node's sums alone, so a complex step in each sum gives all the slopes.
    steps = 1e-40j * np.eye(12).reshape(3, 4, 3, 1, 4)
    pointwise = np.array([[regressions(local + step, scale).imag * 1e40 for step in row] for row in steps])
    on_bins = np.einsum("qvmg,mkg->vkqg", pointwise, on_smooth).reshape(4, len(init), -1) @ np.vstack(kernels)

    def response(d_origin, d_scale):
        ends = [(origin + s * d_origin, scale + s * d_scale) for s in (1e-6, -1e-6)]
        up, down = (conditions(found.x, regressions(local, end[1]), *end) for end in ends)
        return sensitivity @ (up - down) / 2e-6

    influence = np.column_stack([response(1, 0), response(0, 1)]) @ np.stack([residual, residual * v])
    for table, value in zip(on_bins, values, strict=True):
        influence += (table.take(cell, axis=1) + np.diff(table).take(cell, axis=1) * upper) * value
    return found.x, influence.std(axis=1) / np.sqrt(n)
