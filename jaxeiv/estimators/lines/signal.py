"""Whether enough true variation is left, once the errors' is taken from the regressors'."""

from collections.abc import Callable

from jaxtyping import Array, Float

from jaxeiv.engine.result import Concern
from jaxeiv.engine.rows.columns import Columnwise
from jaxeiv.engine.rows.row import Row
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.variance.concerns import WEAK_F
from jaxeiv.estimators.common import error_covariance


def faint_signal(
    sample: Sample,
    total: Float[Array, "k k"],
    error: Float[Array, "k k"],
    signal: Callable[[Array, Row], Float[Array, "b"]],
    source: str,
) -> Concern:
    """``signal(direction, rows)`` is each row's part in ``direction @ (total - error) @ direction``."""
    direction, shares, _ = error_covariance.noisiest(total, error)
    left = 1 - shares[-1]
    variance = sample.covariance(Columnwise(lambda rows: signal(direction, rows)[None] - left))[0, 0]
    return Concern((left < 0.5) & (left**2 < WEAK_F * variance), error_covariance.NEAR_LIMIT.format(source))
