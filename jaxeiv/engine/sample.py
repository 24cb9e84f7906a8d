"""The rows as an estimator sees them."""

from jaxeiv.engine.means import Means


class Sample(Means):
    """The rows as an estimator sees them: through weighted means, and nothing else.

    Take means in the body of ``solve``. Inside a loop or a transformation of your own, such as ``lax.scan`` or
    ``jax.grad``, they belong under `once`.
    """
