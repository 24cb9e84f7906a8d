"""The compiled program: from checked inputs to an `Estimate`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxeiv.engine.compiling.compiled import compiled
from jaxeiv.engine.compiling.originals import is_original
from jaxeiv.engine.compiling.traced import traced_once
from jaxeiv.engine.estimator import Estimator, Solution
from jaxeiv.engine.result import Concern, Estimate, Quantity, Test
from jaxeiv.engine.rows.row import input_names
from jaxeiv.engine.rows.table import Table
from jaxeiv.engine.sample import Sample
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance import resampling
from jaxeiv.engine.variance.concerns import about_tests
from jaxeiv.engine.variance.covariance import HAC, Bootstrap, Covariance, Robust
from jaxeiv.engine.variance.influence import derivative_only
from jaxeiv.engine.variance.intervals import FromInfluences, from_draws, linear_form
from jaxeiv.engine.variance.jackknife import leave_out
from jaxeiv.engine.variance.least_variance import with_least_variances


class Inputs(eqx.Module):
    """Everything that an estimate depends on. ``absorbed`` counts the degrees of freedom that fixed effects took."""

    estimator: Estimator
    table: Table
    cov: Covariance
    intercept: bool = eqx.field(static=True)
    absorbed: Any
    effects: Any = 0.0  # all that they took, with those nested in the clusters
    fixed: int = eqx.field(static=True, default=0)  # how many of the parameters are not estimated

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns of each input, as `Estimator.check` takes them."""
        inputs = {name: getattr(self.table.rows, name) for name in input_names(self.table.rows)}
        return {name: 0 if array is None else array.size // len(array) for name, array in inputs.items()}

    @property
    def _gaps(self) -> list[str]:
        """The inputs in which NaN marks a measurement that was not made."""
        widths = self.widths
        several = self.estimator.replicate_rule in ("any", "centred") or widths["replicate"] > widths["x"]
        return [name for name in ("truth", "true_outcome", *["replicate"] * several) if widths.get(name)]

    def checked_table(self) -> tuple[Table, Status]:
        """The rows, counted and checked."""
        rows = _as_matrices(self.table.rows) if self.table.numeric else self.table.rows
        table, status = replace(self.table, rows=rows).count_and_check(self._gaps if self.table.numeric else ())
        if table.slots and table.copies is None:  # a bootstrap draw may pick the same cluster every time
            status &= Status.require((table.units > 1) | (table.nobs == 0), Failure.ONE_CLUSTER)
        if isinstance(self.cov, HAC) and table.counts is not None:
            status &= Status.require(jnp.all((table.counts == 0) | (table.counts == 1)), Failure.COUNTS_IN_SERIES)
        return table, status

    def sample(self) -> tuple[Sample, Status]:
        """`checked_table` as an estimator sees it."""
        table, status = self.checked_table()
        return self.sample_of(table), status

    def sample_of(self, table: Table) -> Sample:
        """The same for a table that is checked already. With clusters, their own factor allows for the constant."""
        kept = 1 - jnp.maximum(self.absorbed - bool(table.slots), 0) / lax.stop_gradient(table.nobs)
        return Sample(table, self.cov, self.intercept, self.effects, kept)

    def on_devices(self, fn: Callable[..., tuple[PyTree, PyTree]], *args: PyTree) -> tuple[PyTree, PyTree]:
        """``fn(inputs, *args)`` with each device's own rows. It returns a result by row, and one that all share."""
        table, estimator = self.table, self.estimator
        if getattr(table.rows, "extra", None) is not None and table.numeric:
            estimator = estimator.with_row_data(table.rows.extra[:0])  # the rows bring it along
        rest = replace(
            self, estimator=estimator, table=replace(table, rows=None, weights=None, counts=None, cluster=None)
        )

        def local(by_row: dict[str, PyTree], shared: tuple) -> tuple[PyTree, PyTree]:
            return fn(replace(shared[0], table=replace(shared[0].table, **by_row)), *shared[1:])

        by_row = {name: getattr(table, name) for name in ("rows", "weights", "counts", "cluster")}
        return table.layout.map(local, by_row, (rest, *args))


def _as_matrices(columns: Any) -> Any:
    """Give every input but ``y`` two axes. This happens in the compiled program, where it copies nothing."""
    n, inputs = len(columns.y), {name: getattr(columns, name) for name in input_names(columns)}
    return columns._replace(
        **{name: jnp.zeros((n, 0)) if a is None else a.reshape(n, -1) for name, a in inputs.items()}
    )


def run(inputs: Inputs, influence: bool = False, progress: Callable[[int], None] | None = None) -> Estimate:
    """Estimate. ``progress`` hears how many bootstrap draws are done after each batch; it cannot be used under jit."""
    draws = _bootstrap(inputs, inputs.cov, progress) if isinstance(inputs.cov, Bootstrap) else None
    return _estimate(inputs, draws, influence)


@compiled
def evaluate(inputs: Inputs, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``fn(estimator, sample, *args)``, compiled once for each ``fn``, which is the library's own."""
    return inputs.on_devices(lambda inputs, *args: (None, fn(inputs.estimator, inputs.sample()[0], *args)), *args)[1]


def _bootstrap(inputs: Inputs, cov: Bootstrap, progress: Callable[[int], None] | None) -> Float[Array, "reps q"]:
    size = resampling.batch_size(inputs.table, cov.reps)
    batches = np.arange(-(-cov.reps // size) * size).reshape(-1, size)
    inputs, seed = replace(inputs, cov=Robust()), np.asarray(cov.seed)
    if progress is None:
        return _refit(inputs, seed, batches)[: cov.reps]
    done = []
    with traced_once():
        for batch in batches:
            done.append(np.asarray(_refit(inputs, seed, batch[None])))
            progress(min(len(done) * size, cov.reps))
    return jnp.asarray(np.concatenate(done)[: cov.reps])


@compiled
def _refit(inputs: Inputs, seed: Array, batches: Array) -> Float[Array, "draws q"]:
    def draw(inputs: Inputs, seed: Array, number: Array) -> Array:
        table = resampling.resample(inputs.table, jax.random.fold_in(jax.random.key(seed), number))
        return _solved(inputs, table)

    def draws(inputs: Inputs, seed: Array, batches: Array) -> tuple[None, Array]:
        one = partial(draw, inputs, seed)
        if inputs.table.layout.platform == "cpu":  # see `runs_one_by_one`
            return None, lax.map(one, batches.ravel())
        return None, lax.map(jax.vmap(one), batches).reshape(batches.size, -1)

    return inputs.on_devices(draws, seed, batches)[1]


def _solved(inputs: Inputs, table: Table) -> Float[Array, "q"]:
    """The flattened parameters and extras from another table; NaN if they cannot be found."""
    sample, status = replace(inputs, table=table).sample()
    solution = inputs.estimator.solve(sample)
    flat = ravel_pytree((solution.params, solution.extras))[0]
    usable = (status.code == 0) | (status.code == Failure.ONE_CLUSTER)
    return jnp.where(usable & (solution.status.code == 0) & jnp.isfinite(flat.sum()), flat, jnp.nan)


@compiled
def _estimate(inputs: Inputs, draws: Array | None, keep_influence: bool) -> Estimate:
    influence, estimate = inputs.on_devices(_estimate_here, draws, keep_influence)
    return with_least_variances(replace(estimate, influence=influence))


def _estimate_here(inputs: Inputs, draws: Array | None, keep_influence: bool) -> tuple[Array | None, Estimate]:
    table, status = inputs.checked_table()
    sample = inputs.sample_of(table)

    def solve() -> tuple[PyTree, Solution]:
        solution = inputs.estimator.solve(sample)
        return (solution.params, solution.extras), solution

    values, solution, influence = sample.linearize(solve)
    (flat, unravel), k = ravel_pytree(values), ravel_pytree(solution.params)[0].size
    estimated = k - inputs.fixed - (0 if table.padding is None else table.padding.parameters)
    used = estimated + inputs.absorbed
    status &= Status.require(table.nobs > used, Failure.TOO_FEW_ROWS, table.nobs, used) & solution.status
    by_row = None
    if draws is None:
        heavy_tailed = inputs.estimator.heavy_tailed
        form = linear_form(solution, inputs.cov, table, heavy_tailed)
        refits = partial(leave_out, inputs.table, table, flat, partial(_solved, inputs))
        sizes = k, estimated, inputs.absorbed, sample.kept
        collects = keep_influence and table.layout.shards == 1 and not isinstance(inputs.cov, HAC)
        last_pass = FromInfluences(inputs.cov, table, solution, influence, heavy_tailed, *sizes, form, refits, collects)
        if is_original(type(inputs.estimator)):
            sandwich, findings = sample.sandwich_during(last_pass.scores, solution.diagnose)
        else:  # a user's covariance may be inside a loop, which the sandwich could not leave
            sandwich, findings = sample.sandwich_during(last_pass.scores, dict)[0], solution.diagnose()
        found, by_row = last_pass.finish(sandwich), sandwich.side[1] if collects else None
    else:
        findings, found = solution.diagnose(), from_draws(draws, k)
    findings = {**about_tests(findings, table), **found.concerns, **findings}
    status &= found.status & Status.require(jnp.isfinite(flat[:k].sum() + found.cov.sum()), Failure.NOT_FINITE_RESULT)
    ok = status.code == 0
    nan = _nan_unless(ok, (inputs, flat))

    def or_nan(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.where(ok, a, nan), tree)

    (params, extras), (bse, extra_se) = unravel(or_nan(flat)), unravel(or_nan(jnp.sqrt(found.variances)))
    if keep_influence and by_row is None:
        by_row = table.collect(lambda block: influence(block)[:k] * block.share[None], k)
    return or_nan(by_row), Estimate(
        params=params,
        bse=bse,
        cov=or_nan(found.cov),
        df=found.df,
        influence=None,
        nobs=table.nobs,
        clusters=table.clusters[: table.ways],
        status=status,
        diagnostics=or_nan({name: test for name, test in findings.items() if isinstance(test, Test)}),
        extras={name: Quantity(value, extra_se[name]) for name, value in extras.items()},
        concerns={name: concern for name, concern in findings.items() if isinstance(concern, Concern)},
        details=or_nan(solution.details | found.details) | _progress(inputs, solution),
        draws=None if draws is None else or_nan(draws[:, :k]),
        repaired=found.repaired,
    )


def _nan_unless(ok: Array, sources: PyTree) -> Array:
    """NaN. Unless all is ``ok``, so is its derivative with respect to the ``sources``, where 0 would mislead."""
    total = sum(leaf.real.sum() for leaf in jax.tree.leaves(sources) if eqx.is_inexact_array(leaf))
    return jnp.nan + derivative_only(jnp.where(ok, 0.0, jnp.nan) * jnp.where(ok, 0.0, total))


def _progress(inputs: Inputs, solution: Solution) -> dict[str, PyTree]:
    """An estimator that was given an optimizer keeps its last point."""
    keeps = getattr(inputs.estimator, "optimizer", None) is not None
    return ({"last": solution.params} if keeps else {}) | solution.progress
