"""The regression and the instruments, against autodiff of their plain definitions on whole arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import Instruments, NetRows
from numpy.testing import assert_allclose

import jaxeiv as eiv

N, MIX, MIXES = 60, np.array([-0.7, 0.2, 1.0]), np.array([[1.0, 0.5, 0.0], [-0.7, 0.2, 1.0]])
RNG = np.random.default_rng(0)
DATA = {name: 1 + RNG.gamma(3.0, size=(N, 2)) for name in ("x", "controls", "instruments", "drivers")}
DATA |= {"y": RNG.normal(size=N) + DATA["x"].sum(1), "weights": RNG.uniform(0.5, 2, N)}
XY = np.column_stack([DATA["x"], DATA["y"]])


class Statistic(eiv.Estimator):
    fn: object
    accepts = ("controls", "instruments", "drivers")

    def solve(self, sample):
        net = eiv.regress(sample, lambda row: jnp.append(row.x, row.y), lambda row: row.controls, sample.intercept)
        return eiv.Solution(self.fn(sample, net).ravel())


class Plain:
    """Means and residuals, as functions of the counts."""

    def __init__(self, counts, intercept=True):
        self.shares = (counts * DATA["weights"] / (counts @ DATA["weights"]))[:, None]
        self.design = np.column_stack([DATA["controls"], *[np.ones(N)] * intercept])
        self.w = self.net(XY)

    def mean(self, left, right):
        return (self.shares * left).T @ right

    def coefficients(self, targets):
        return jnp.linalg.solve(self.mean(self.design, self.design), self.mean(self.design, targets))

    def net(self, targets):
        return targets - self.design @ self.coefficients(targets)

    def instruments(self, generate):
        drivers = DATA["drivers"] - self.mean(np.ones((N, 1)), DATA["drivers"])
        generated = [jax.vmap(generate)(drivers, self.w[:, :-1])] if generate else []
        return self.net(jnp.hstack([*generated, DATA["instruments"]]))


def value_and_influence(plain, **options):
    def flat(counts):
        return plain(Plain(counts, **options)).ravel()

    return jax.jit(lambda counts: (flat(counts), jax.jacrev(flat)(counts).T))(np.ones(N))


def assert_equals_plain(primitive, plain, **options):
    found = eiv.estimate(Statistic(primitive), **DATA, influence=True, **options)
    value, influence = value_and_influence(plain, **options)
    assert_allclose(found.params, value, rtol=1e-9)
    assert_allclose(found.influence, influence, rtol=1e-7, atol=1e-11)


def mixed_products(drivers, residuals):
    """Linear in each, in no plain order."""
    return jnp.stack([drivers[1] * residuals[0], (drivers[0] - 2 * drivers[1]) * residuals.sum()])


@pytest.mark.parametrize("intercept", [True, False])
def test_a_regression_and_the_coefficients_that_follow_from_slopes(intercept):
    def primitive(sample, net):
        slopes = sample.mean(lambda row: net.residual(row)[:-1] ** 3)
        return jnp.hstack([net.with_slopes(slopes), net.unshifted(MIX), net.covariance.ravel(), slopes])

    def plain(rows):
        slopes, coefficients = rows.mean(np.ones((N, 1)), rows.w[:, :-1] ** 3)[0], rows.coefficients(XY)
        others = coefficients @ jnp.append(-slopes, 1.0)
        return jnp.hstack([slopes, others, coefficients @ MIX, rows.mean(rows.w, rows.w).ravel(), slopes])

    assert_equals_plain(primitive, plain, intercept=intercept)


def test_the_influence_on_a_mean_of_residuals():
    def terms(row, residual):
        return jnp.sin(residual) * row.drivers[0]

    def primitive(sample, net):
        return sample.once(lambda: sample.covariance(net.mean(terms)[1]))

    influence = value_and_influence(lambda rows: rows.mean(DATA["drivers"][:, :1], jnp.sin(rows.w)))[1]
    assert_allclose(eiv.estimate(Statistic(primitive), **DATA).params, (influence.T @ influence).ravel(), rtol=1e-8)


def test_a_mean_of_net_rows_and_its_weight_matrix():
    """The weight's covariance is a sum of squares of first derivatives, so its influences are second derivatives."""

    def terms(row):
        return jnp.sin(row.drivers * row.y + row.controls) * row.instruments + row.drivers[0] ** 2 * row.x

    def primitive(sample, net):
        mean, _, weight = NetRows(sample, net, {"controls", "drivers"}).mean(terms)
        return jnp.append(mean, weight.covariance @ MIX[:2] + weight.drift(MIX[:2]))

    def mean(counts):
        rows, ones = Plain(counts), np.ones((N, 1))
        controls, drivers = (DATA[name] - rows.mean(ones, DATA[name]) for name in ("controls", "drivers"))
        net = eiv.Row(rows.w[:, -1], rows.w[:, :-1], controls, rows.net(DATA["instruments"]), None, drivers)
        return rows.mean(ones, jax.vmap(terms)(net))[0]

    def plain(counts):
        influence = jax.jacrev(mean)(counts)
        return jnp.append(mean(counts), influence * counts[None] @ influence.T @ MIX[:2])

    found = eiv.estimate(Statistic(primitive), **DATA, influence=True)
    value, influence = jax.jit(lambda counts: (plain(counts), jax.jacrev(plain)(counts).T))(np.ones(N))
    assert_allclose(found.params, value, rtol=1e-9)
    assert_allclose(found.influence, influence, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize(("generate", "intercept"), [(None, True), (mixed_products, True), (mixed_products, False)])
def test_the_part_that_instruments_explain(generate, intercept):
    def plain(rows):
        z = rows.instruments(generate)
        cross = rows.mean(z, rows.w @ MIXES.T)
        return cross.T @ jnp.linalg.solve(rows.mean(z, z), cross)

    assert_equals_plain(lambda *given: Instruments(*given, generate).explained(MIXES), plain, intercept=intercept)


def test_the_influence_on_the_conditions_includes_making_the_instruments():
    def primitive(sample, net):
        z = Instruments(sample, net, mixed_products)
        return sample.once(lambda: sample.covariance(z.influence(MIX)))

    def conditions(rows):
        return rows.mean(rows.instruments(mixed_products), rows.w @ MIX)

    mean, influence = value_and_influence(conditions)
    uncentred = influence + Plain(np.ones(N)).shares * mean[None]
    assert_allclose(eiv.estimate(Statistic(primitive), **DATA).params, (uncentred.T @ uncentred).ravel(), rtol=1e-8)
