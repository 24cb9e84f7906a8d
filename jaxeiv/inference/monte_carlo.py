"""`monte_carlo_table`: how estimates from simulated data compare with the truth."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree
from scipy import special

from jaxeiv.engine.boundary.checks import as_array
from jaxeiv.engine.boundary.labels import is_labelled, is_positional
from jaxeiv.engine.errors import InputError
from jaxeiv.engine.pytrees import leaf_labels
from jaxeiv.engine.result import Estimate, Quantity
from jaxeiv.inference.common import is_traced, require_alpha

if TYPE_CHECKING:
    import pandas as pd

Batch = Estimate | Quantity | Sequence[Estimate]


def monte_carlo_table(
    estimates: Batch | Mapping[Hashable, Batch], truth: PyTree, alpha: float = 0.05
) -> "pd.DataFrame":
    """Bias, standard deviation and coverage over the draws of a simulation, with a row for each parameter.

    Args:
        estimates: A batch from ``jax.vmap`` or ``jax.lax.map``, of estimates or of the results of `delta`; or a list of
            estimates. A dict of those sets several estimators side by side, on the index (parameter, estimator).
        truth: The true parameters, shaped like ``params`` or flattened. They may have the draws as a first axis.
        alpha: One minus the level of the intervals, which are those of `Estimate.conf_int`; normal ones for `delta`.

    Returns:
        A data frame. ``bias``, ``std_dev``, ``rmse`` and ``mean_se`` are over the draws that succeeded, and
            ``rmse² = bias² + std_dev²``. ``coverage`` is a share of all the ``draws``: one that failed is a miss.
            ``failed`` and ``warned`` count draws. The results of `delta` carry no warnings, so their ``warned`` is NaN.

    Examples:
        >>> import jax, jaxeiv as eiv
        >>> def one(key):
        ...     draw = eiv.simulate.lewbel(key, 1000)
        ...     return eiv.estimate(eiv.OLS(), draw.y, draw.x, **draw.inputs), draw.truth
        >>> table = eiv.inference.monte_carlo_table(*jax.vmap(one)(jax.random.split(jax.random.key(0), 100)))
        >>> print(table.loc["params[0]", ["bias", "std_dev", "coverage"]].round(2).to_dict())
        {'bias': 0.13, 'std_dev': 0.03, 'coverage': 0.06}
    """
    import pandas as pd  # the rest of this package does without it

    require_alpha(alpha)
    if is_traced(list(estimates.values()) if isinstance(estimates, Mapping) else estimates, truth):
        raise InputError("monte_carlo_table takes the results of jit or vmap, so call it outside them")
    if not isinstance(estimates, Mapping):
        draws = _draws(estimates, alpha)
        labels = pd.Index(leaf_labels(draws.like), name="parameter")
        return pd.DataFrame(_figures(draws, _flat_truth(truth, draws)), labels)
    if not estimates:
        raise InputError("the dict of estimates is empty")
    tables = [monte_carlo_table(batch, truth, alpha) for batch in estimates.values()]
    table, names = pd.concat(tables), pd.Index(list(estimates), name="estimator", tupleize_cols=False)
    table = table.set_index(names.repeat(list(map(len, tables))), append=True)
    return table.iloc[np.argsort(pd.factorize(table.index.get_level_values(0))[0], kind="stable")]


class _Draws(NamedTuple):
    like: PyTree  # the parameters of one draw, for their shapes
    values: Float[np.ndarray, "draws k"]
    errors: Float[np.ndarray, "draws k"]
    limits: Float[np.ndarray, "draws k 2"]
    ok: Bool[np.ndarray, "draws"]
    warned: Bool[np.ndarray, "draws"] | None


def _figures(draws: _Draws, truth: Float[np.ndarray, "draws k"]) -> dict[str, np.ndarray | float]:
    ok, (low, high) = draws.ok, np.moveaxis(draws.limits, -1, 0)

    def mean(of_each: Float[np.ndarray, "draws k"]) -> Float[np.ndarray, "k"]:
        return of_each[ok].mean(0) if ok.any() else np.full(of_each.shape[1], np.nan)

    error = draws.values - truth
    return {
        "bias": mean(error),
        "std_dev": np.sqrt(mean((error - mean(error)) ** 2)),
        "rmse": np.sqrt(mean(error**2)),
        "mean_se": mean(draws.errors),
        "coverage": np.mean(ok[:, None] & (low <= truth) & (truth <= high), axis=0),
        "draws": len(ok),
        "failed": np.sum(~ok),
        "warned": np.nan if draws.warned is None else np.sum(draws.warned),
    }


def _draws(batch: Batch, alpha: float) -> _Draws:
    if isinstance(batch, Quantity):
        leading = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
        if len(leading) != 1 or leading == {()}:
            raise InputError("the results of delta must have the draws as their first axis, as from jax.vmap")
        values, errors = _by_draw(batch.value), _by_draw(batch.se)
        limits = values[..., None] + special.ndtri([alpha / 2, 1 - alpha / 2]) * errors[..., None]
        return _Draws(_first(batch.value), values, errors, limits, np.isfinite(values + errors).min(1), None)
    if isinstance(batch, Estimate) and np.ndim(batch.status.code) == 1:
        arrays = map(np.asarray, (batch.conf_int(alpha), batch.ok, batch.warned))
        return _Draws(_first(batch.params), _by_draw(batch.params), _by_draw(batch.bse), *arrays)
    if isinstance(batch, Estimate):
        raise InputError(
            f"the estimates must have one leading axis, for the draws, not the shape {np.shape(batch.status.code)}; "
            "put the batches for several options in a dict"
        )
    if not (isinstance(batch, Sequence) and batch and all(isinstance(one, Estimate) for one in batch)):
        raise InputError("estimates must be a batch of Estimate from jax.vmap, a list of them, or a dict of those")
    parts = [
        _draws(one if np.ndim(one.status.code) else jax.tree.map(lambda a: np.asarray(a)[None], one), alpha)
        for one in batch
    ]
    likes, *arrays = zip(*parts, strict=True)
    if len({tuple(leaf_labels(like)) for like in likes}) > 1:
        raise InputError("the estimates in the list have different parameters")
    return _Draws(likes[0], *map(np.concatenate, arrays))


def _flat_truth(truth: PyTree, draws: _Draws) -> Float[np.ndarray, "draws k"]:
    count, k = draws.values.shape
    if is_labelled(truth) and not is_positional(labels := truth.index if truth.ndim == 1 else truth.columns):
        truth = {name: truth[name] for name in labels}
    structure, shapes = jax.tree.structure(draws.like), [leaf.shape for leaf in jax.tree.leaves(draws.like)]
    try:
        parts = structure.flatten_up_to(truth)
    except (TypeError, ValueError):
        parts, shapes = [truth], [(k,)]
    wrong = InputError(
        f"truth must be shaped like the parameters ({', '.join(leaf_labels(draws.like))}) or be a vector of {k}, "
        f"and may have the {count} draws as a first axis"
    )
    columns = []
    for part, shape in zip(parts, shapes, strict=True):
        if isinstance(part, Mapping):
            raise wrong
        part, size = np.asarray(as_array("truth", part), float), int(np.prod(shape))
        if part.shape not in (shape, (count, *shape)) and not part.size == size == 1:
            raise wrong
        columns.append(np.broadcast_to(part.reshape(count if part.size > size else 1, size), (count, size)))
    if not np.isfinite(flat := np.hstack(columns)).all():
        raise InputError("truth must hold finite numbers")
    return flat


def _by_draw(tree: PyTree) -> Float[np.ndarray, "draws k"]:
    return np.hstack([np.asarray(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)])


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], tree)
