"""The option ``error_cov``: variances, a matrix, or either for each row."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeiv.engine.boundary.options import Labelled, Targets
from jaxeiv.engine.errors import InputError


def check_values(cov: np.ndarray) -> None:
    """NaN passes in values for each row, where it may mark a row that is absent."""
    known = np.nan_to_num(cov, posinf=np.inf) if cov.ndim in (1, 3) else cov
    square = cov.ndim >= 2 and cov.shape[-1] == cov.shape[-2]
    variances = np.diagonal(known, axis1=-2, axis2=-1) if square else known
    if not np.all(np.isfinite(known)) or np.any(variances < 0):
        raise InputError("error_cov must be finite, and its variances must not be negative")
    if square and not np.allclose(known, known.mT, atol=0):
        raise InputError("error_cov must be symmetric")


def check_shape(cov: Any, p: int) -> None:
    shape = cov.shape
    if not (shape[-2:] == (p, p) and len(shape) <= 3 or shape == (p,) or p == 1 and len(shape) <= 1):
        raise InputError(
            f"with {p} mismeasured regressors error_cov must be ({p},), ({p}, {p}) or (n, {p}, {p}), not {shape}"
        )


def is_by_row(cov: Any, p: int) -> bool:
    return cov is not None and (cov.ndim == 3 or cov.ndim == 1 and p == 1 and len(cov) > 1)


def from_labels(option: Labelled, targets: Targets) -> Any:
    """The option's values in the order of the terms, and of the rows if it has some for each."""
    if (by_row := option.for_rows(targets)) is None:
        return option.for_terms(targets)
    return by_row[:, 0] if by_row.shape[1] == 1 else by_row[:, :, None] * np.eye(by_row.shape[1])


def as_matrix(cov: Any) -> Float[Array, "p p"]:
    """One that is the same for all rows."""
    return jnp.asarray(cov) if cov.ndim == 2 else jnp.diag(jnp.atleast_1d(cov))


def after_demeaning(cov: Any, p: int, kept: np.ndarray) -> Float[np.ndarray, "n p p"]:
    """What is left in each row, which has ``kept`` a share of its errors' variance."""
    cov = np.asarray(cov)
    return kept[:, None, None] * (
        cov.reshape(-1, p, p) if is_by_row(cov, p) or cov.ndim == 2 else np.diag(np.ravel(cov))
    )
