"""optax's optimizers, without importing it: that takes as long as several fits, and most need none of them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

OPTAX_STEPS = 10_000
MOST_IDLE_STEPS = 50  # a schedule may begin with steps of 0

if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer
else:

    class Optimizer(NamedTuple):
        """The interface of ``optax.GradientTransformation``."""

        init: Callable[..., Any]
        update: Callable[..., Any]


def with_extra_args(optimizer: Optimizer) -> Any:
    """``optimizer``, ignoring the arguments that only a line search takes."""
    import optax

    return optax.with_extra_args_support(optimizer)
