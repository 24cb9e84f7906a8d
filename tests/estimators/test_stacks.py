"""`GMM` against NumPy, which finds the conditions' influences by differentiating with respect to the rows' weights."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from contract_cases import linear_data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxeiv as eiv

N = 400
DATA = linear_data(N, 0)
FRAME = pd.DataFrame(
    {name: DATA[name] for name in ("y", "x", "replicate")}
    | {f"{name[0]}{j}": DATA[name][:, j] for name in ("controls", "instruments") for j in (0, 1)}
)
LINE = "y ~ me(x) + c0 + c1"


def error(slopes, row):
    return row.y - row.x @ slopes


def second_proxy(slopes, row):
    return row.replicate * error(slopes, row)


def lewbel(slopes, row):
    return row.drivers * row.x[0] * error(slopes, row)


STACK = eiv.GMM(eiv.Lewbel(), eiv.Cumulant(3), second_proxy)


def estimate(estimator, *uses, **options):
    found = jax.device_get(eiv.estimate(estimator, **{n: DATA[n] for n in ("y", "x", "controls", *uses)}, **options))
    assert found.ok, found.status.message
    return found


class Reference:
    """The conditions of `STACK`, as a matrix to multiply by (-slope, 1), and their covariance by ``units``."""

    def __init__(self, y, x, replicate, design, drivers, units, bands=None):
        self.columns, self.design, self.drivers = np.column_stack([x, y, replicate]), design, drivers
        self.bands = np.ones((len(y), 1)) if bands is None else np.eye(bands.max() + 1)[bands]
        self.matrix = self.at(np.ones(len(y)))
        self.influences = np.array([self.at(1 + 1e-30j * (units == one)).imag / 1e-30 for one in np.unique(units)])
        self.least_squares = np.linalg.lstsq(np.column_stack([x, design]), y)[0][0]

    def at(self, weights):
        weights, design = weights / weights.sum(), self.design
        net = self.columns - design @ np.linalg.solve(design.T * weights @ design, design.T * weights @ self.columns)
        xy, by_band = net[:, :2], weights[:, None] * self.bands
        within = xy - self.bands @ (by_band.T @ xy / by_band.sum(0)[:, None])
        generated = (self.drivers - weights @ self.drivers).T * net[:, 0]
        return np.vstack([generated * weights @ xy, within.prod(1) * weights @ within, net[:, 2] * weights @ xy])

    def criterion(self, slope, weighted_at, chosen=slice(None)):
        conditions, terms = self.matrix[chosen] @ [-slope, 1], self.influences[:, chosen] @ [-weighted_at, 1]
        return conditions @ np.linalg.solve(terms.T @ terms, conditions)

    def step(self, weighted_at, chosen=slice(None)):
        matrix, terms = self.matrix[chosen], self.influences[:, chosen] @ [-weighted_at, 1]
        weighted = matrix[:, 0] @ np.linalg.solve(terms.T @ terms, matrix)
        return weighted[1] / weighted[0]

    def hansen(self, slope, chosen=slice(None)):
        return self.criterion(self.step(slope, chosen), slope, chosen)


@pytest.fixture(scope="module")
def reference():
    design = np.column_stack([DATA["controls"], np.ones(N)])
    return Reference(DATA["y"], DATA["x"], DATA["replicate"], design, DATA["controls"], np.arange(N))


@pytest.fixture(scope="module")
def fit():
    return eiv.fit(LINE, FRAME, STACK, replicate="replicate")


def test_two_steps_and_their_tests_are_numpys(fit, reference):
    slope = reference.step(reference.step(reference.least_squares))
    rest = np.linalg.lstsq(reference.design, DATA["y"] - slope * DATA["x"])[0]
    assert_allclose(fit.params, [slope, *rest], rtol=1e-9)
    tests, every = fit.diagnostics, reference.hansen(slope)
    others = {"Lewbel": [2, 3], "Cumulant(3)": [0, 1, 3], "second_proxy": [0, 1, 2]}
    assert set(tests.index) == {"overid", "strength", *(f"overid[{name}]" for name in others)}
    assert_allclose(tests.loc["overid", ["statistic", "df"]], [every, 3], rtol=1e-7)
    for name, chosen in others.items():
        expected = every - reference.hansen(slope, chosen), 4 - len(chosen)
        assert_allclose(tests.loc[f"overid[{name}]", ["statistic", "df"]], expected, rtol=1e-7)
    jacobian, terms = reference.matrix[:, 0], reference.influences[..., 0]
    assert_allclose(tests.loc["strength", "statistic"], jacobian @ np.linalg.solve(terms.T @ terms, jacobian) / 4)


def test_the_confidence_set_inverts_the_continuously_updated_criterion(fit, reference):
    ((low, high),) = fit.conf_set("x")
    assert_allclose([reference.criterion(end, end) for end in (low, high)], 9.487729, rtol=1e-5)


def test_a_fit_prints_compares_and_pickles(fit):
    stored = pickle.loads(pickle.dumps(fit))
    assert str(stored) == str(fit) and fit.name == "GMM(Lewbel, Cumulant(3), second_proxy)"
    assert stored.conf_set("x") == fit.conf_set("x")
    assert all(words in str(fit) for words in ("Hansen (1982)", "Lewbel (2012)", "Drivers"))
    assert "Overidentification: second_proxy" in str(eiv.compare([fit]))
    assert eiv.plots.identification(fit).get_ylabel()


@pytest.mark.slow
def test_fit_by_and_the_other_plots(fit):
    both = pd.concat([FRAME.assign(part=0), FRAME.assign(part=1, y=2 * FRAME.y)], ignore_index=True)
    fits = eiv.fit_by("part", LINE, both, STACK, replicate="replicate")
    assert_allclose([fits[0].params, fits[1].params / 2], [fit.params] * 2, rtol=1e-9)
    assert eiv.plots.criterion(fit).get_ylabel() == "Stock-Wright statistic"


@pytest.mark.slow
def test_units_order_and_repeats_change_nothing(fit):
    def mixed(slopes, row):
        own = lewbel(slopes, row)
        return {
            "sum": 1e9 * own.sum(),
            "proxy": 1e-7 * second_proxy(slopes, row),
            "zero": row.controls * error(slopes, row),
        }

    third = eiv.Conditions(lambda slopes, row: row.x * row.y * error(slopes, row), name="third")
    other = eiv.fit(LINE, FRAME, eiv.GMM(mixed, third, eiv.Lewbel("gmm2s").conditions), replicate="replicate")
    assert_allclose([other.params, other.bse, other.df], [fit.params, fit.bse, fit.df], rtol=1e-7)
    assert_allclose(other.diagnostics.loc[["overid", "strength"]], fit.diagnostics.loc[["overid", "strength"]], 1e-6)
    assert other.diagnostics.df[["overid[mixed]", "overid[third]", "overid[Lewbel]"]].tolist() == [1, 1, 1]
    assert "Dropped 3 moment conditions: always 0, or implied by the others." in other.notes


def curved(slopes):
    """The same slopes, by a way that hides that conditions are linear in them."""
    return jnp.sinh(jnp.arcsinh(slopes))


def centred_product(slopes, row):
    """With the transform below it is the third cumulant's condition, from moments that depend on the slopes."""
    return row.x * row.y * error(slopes, row), error(slopes, row)


CURVED = (
    lambda slopes, row: lewbel(curved(slopes), row),
    eiv.Conditions(centred_product, lambda slopes, means: means[0] + jnp.sin(slopes) * means[1]),
    second_proxy,
)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(N) // 4, "weights": 1.0 + np.arange(N) % 3}])
def test_searching_over_the_rows_gives_what_the_linear_algebra_does(options):
    found, expected = (estimate(one, "replicate", **options) for one in (eiv.GMM(*CURVED, start=0.2), STACK))
    assert_allclose([found.params, found.bse, found.df], [expected.params, expected.bse, expected.df], rtol=1e-6)
    for name, own in {"overid": "overid", "strength": "strength", "overid[set 1]": "overid[Lewbel]"}.items():
        assert_allclose(found.diagnostics[name].statistic, expected.diagnostics[own].statistic, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sets", [STACK.sets, CURVED], ids=["linear", "curved"])
@pytest.mark.parametrize(
    "weighting", ["iterated", "cue", np.diag([1.0, 2.0, 3.0, 4.0]) * 1e-20], ids=["it", "cue", "W"]
)
def test_the_other_weightings_and_their_influences(sets, weighting, reference):
    if not isinstance(weighting, str):
        weighted = reference.matrix[:, 0] @ weighting @ reference.matrix
        slope = weighted[1] / weighted[0]
    elif weighting == "cue":
        slope = optimize.minimize_scalar(lambda b: reference.criterion(b, b), (0.9, 1.1), tol=1e-12).x
    else:
        slope = optimize.fixed_point(lambda b: reference.step(float(b)), 1.0, xtol=1e-12)
    estimator, step = eiv.GMM(*sets, weighting=weighting), 1e-3 * (np.arange(N) == 7)
    found, up, down = (estimate(estimator, "replicate", counts=1 + s * step, influence=True) for s in (0, 1, -1))
    assert_allclose(found.params[0], slope, rtol=1e-7)
    assert_allclose(found.influence[7], (up.params - down.params) / 2e-3, rtol=1e-4)


@pytest.mark.slow
def test_an_optax_optimizer_finds_the_same_estimate(fit):
    found = estimate(eiv.GMM(*STACK.sets, optimizer=optax.lbfgs(), start=0.0), "replicate")
    assert_allclose([found.params, found.bse], [fit.params, fit.bse], rtol=1e-6)


@pytest.mark.slow
def test_in_an_unbalanced_panel_rows_are_rescaled_and_cumulants_taken_by_band():
    spells = np.repeat([2, 6], [300, 100])
    firm = np.repeat(np.arange(400), spells)
    data = linear_data(len(firm), 1)
    frame = pd.DataFrame({name: data[name] for name in ("y", "x", "replicate")} | {"z": data["controls"][:, 0]})
    within = (frame - frame.groupby(firm).transform("mean")).mul((1 - 1 / spells[firm]) ** -0.5, axis=0)
    columns = *(within[name].to_numpy() for name in ("y", "x", "replicate")), within[["z"]].to_numpy()
    reference = Reference(*columns, frame[["z"]].to_numpy(), firm, 1 * (spells[firm] > 2))
    found = eiv.fit("y ~ me(x) + z | firm", frame.assign(firm=firm), STACK, replicate="replicate", cluster="firm")
    assert_allclose(found.params["x"], reference.step(reference.step(reference.least_squares)), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The conditions say little")
def test_a_condition_sees_the_formulas_own_columns():
    """Each set of columns is so nearly collinear that other estimators get another basis, and padding."""
    frame = FRAME.assign(c1=FRAME.c0 + 1e-4 * FRAME.c1, i1=FRAME.i0 + 1e-4 * FRAME.i1, d=FRAME.i0 + 1e-4 * FRAME.c1)

    def last_columns(slopes, row):
        assert (*map(len, row[1:-1]), row.extra) == (1, 2, 2, 0, 2, None)
        return (row.instruments[-1] + (row.controls[-1] + row.drivers[-1]) * row.x) * error(slopes, row)

    found = eiv.fit(LINE, frame, eiv.GMM(last_columns), instruments="i0 + i1", drivers="i0 + d")
    design = np.column_stack([frame.c0, frame.c1, np.ones(N)])
    y, x, w = (frame[name] - design @ np.linalg.lstsq(design, frame[name])[0] for name in ("y", "x", "i1"))
    instrument = w + (frame.c1 + frame.d - (frame.c1 + frame.d).mean()) * x
    assert_allclose(found.params["x"], instrument @ y / (instrument @ x), rtol=1e-7)
    assert list(found.diagnostics.index) == ["strength"]


@pytest.mark.slow
def test_two_regressors_with_a_start_by_term_and_a_set_that_cannot_be_tested():
    def first_only(slopes, row):
        return row.x[1] * error(slopes, row)

    stack = eiv.GMM(eiv.IV(), first_only, start={"c0": 1.0, "x": 0.5})
    frame = FRAME.assign(w=FRAME.c0 + np.random.default_rng(0).normal(size=N))
    found = eiv.fit("y ~ me(x) + me(c0) + c1", frame, stack, instruments="replicate + w")
    assert set(found.diagnostics.index) == {"overid", "strength", "overid[first_only]"}
    assert found.estimator.start.tolist() == [0.5, 1.0]
    assert np.all(np.abs(found.params - 1) < 4 * found.bse)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"cov": "textbook"},
        {"cov": eiv.Bootstrap(200)},
        {"cov": eiv.HAC(2)},
        {"cov": eiv.HAC(2, weighting=True)},
        {"cov": "jackknife", "cluster": "group"},
        {"cov": "wild", "cluster": "group"},
        {"cluster": ["group", "other"]},
    ],
    ids=str,
)
def test_every_covariance_is_near_the_default_in_independent_rows(fit, options):
    frame = FRAME.assign(group=np.arange(N) // 4, other=np.arange(N) % 100)
    found = eiv.fit(LINE, frame, STACK, replicate="replicate", **options)
    assert np.all(np.abs(found.params - fit.params) < fit.bse)
    assert_allclose(found.bse, fit.bse, rtol=0.3)


@pytest.mark.slow
def test_too_few_clusters_are_not_taken_for_repeats():
    with pytest.raises(eiv.EstimationError, match="3 clusters are too few to weight 4 moments"):
        eiv.fit(LINE, FRAME.assign(group=np.arange(N) % 3), STACK, replicate="replicate", cluster="group")


def test_conditions_that_say_nothing_earn_a_warning(fit):
    rng = np.random.default_rng(0)
    noise = FRAME.assign(x=rng.normal(size=N), replicate=rng.normal(size=N))
    with pytest.warns(eiv.IdentificationWarning, match="say little about the slopes.*conf_set"):
        eiv.fit(LINE, noise, STACK, replicate="replicate")
    assert fit.warnings == []


@pytest.mark.slow
def test_a_step_in_a_residual_earns_a_warning_unless_it_is_declared_harmless():
    """This is Wald's estimator, which compares the rows above and below the second measurement's fitted value."""

    def grouped(slopes, row):
        return jnp.sign(row.replicate) * error(slopes, row)

    with pytest.warns(eiv.IdentificationWarning, match="conditions of grouped have a step"):
        warned = eiv.fit(LINE, FRAME, eiv.GMM(grouped), replicate="replicate")
    declared = eiv.fit(LINE, FRAME, eiv.GMM(eiv.Conditions(grouped, smooth=True)), replicate="replicate")
    design, columns = np.column_stack([DATA["controls"], np.ones(N)]), FRAME[["y", "x", "replicate"]].to_numpy()
    y, x, second = (columns - design @ np.linalg.lstsq(design, columns)[0]).T
    assert_allclose([warned.params["x"], declared.params["x"]], np.sign(second) @ y / (np.sign(second) @ x))


@pytest.mark.slow
def test_a_function_that_reads_a_whole_column_is_found_out():
    def whole_column(slopes, row):
        return DATA["replicate"][:50] * error(slopes, row)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = eiv.fit(LINE, FRAME, eiv.GMM(eiv.IV(), whole_column), instruments="i0 + i1")
    assert any("The conditions of whole_column are 0 in every sample" in str(one.message) for one in caught)
    assert found.diagnostics.df["overid"] == 1


def test_a_repeated_call_traces_only_the_users_function_and_follows_its_arrays(caplog):
    power = np.ones(1)

    def proxy(slopes, row):
        return (power * row.replicate + row.x) * error(slopes, row)

    first = estimate(eiv.GMM(proxy), "replicate")
    power[0] = 0.0
    with jax.log_compiles():
        second = estimate(eiv.GMM(proxy), "replicate")
    assert not [message for message in caplog.messages if "_estimate" in message or "XLA compilation" in message]
    least_squares = np.linalg.lstsq(np.column_stack([DATA["x"], DATA["controls"], np.ones(N)]), DATA["y"])[0]
    assert_allclose(second.params, least_squares, rtol=1e-9)
    assert first.params[0] > second.params[0]


@given(order=st.permutations(range(3)))
def test_sets_with_one_name_get_labels_of_their_own(order):
    sets = [eiv.Lewbel(), eiv.Lewbel("gmm"), lambda slopes, row: row.x]
    names = str(eiv.GMM(*(sets[at] for at in order)))[4:-1].split(", ")
    assert len(set(names)) == 3 and names[order.index(2)] == f"set {order.index(2) + 1}"


@pytest.mark.parametrize(
    ("sets", "uses", "message"),
    [
        ([second_proxy], (), "second_proxy needs replicate, and none were given; add replicate="),
        ([eiv.Lewbel(), eiv.IV()], (), "IV needs instruments, and none were given"),
        ([lambda b, row: row.instruments[0] * error(b, row)], (), "set 1 needs instruments"),
        ([jax.jit(lambda b, row: row.instruments.sum() + error(b, row))], (), "needs instruments"),
        ([eiv.Lewbel()], ("instruments",), r"GMM\(Lewbel\) would ignore instruments"),
        ([jax.jit(lewbel)], ("replicate",), "would ignore replicate; leave that out, or add a condition that reads"),
        ([lambda b, row: None], (), "must return from 1 to 500 numbers, not 0"),
        ([lambda b, row: np.ones(600) * error(b, row)], (), "not 600; use fewer, and let the function work on one row"),
        ([eiv.Conditions(lewbel, lambda b, means: means[:0])], (), "the transform of lewbel must return"),
        ([lambda b, row: row.controls @ b], (), "fails on one row: .* slopes 1, row.x 1, row.controls 2"),
        ([lambda b, row: row.x * (row.y - b[0] * row.x - b[1])], (), "index 1 is out of bounds.* slopes 1"),
        ([lambda row: row.y], (), r"must be a JAX function of \(slopes, row\)"),
        ([lambda b, row: row["y"]], (), "fails on one row"),
        ([eiv.Lewbel(), lambda b, row: b - 1], (), "set 2 does not depend on the row"),
        ([lambda b, row: row.y**3], (), "needs a condition that depends on the slopes for each of the 1, not 0"),
        ([lambda b, row: row.x * jnp.sign(error(b, row))], (), "cannot smooth such a step; use eiv.gmm"),
        ([], (), "at least one set"),
        ([eiv.IGMM()], (), "IGMM has no conditions to stack"),
        ([eiv.Lewbel], (), r"write Lewbel\(\)"),
        ([[eiv.Lewbel()]], (), "each as an argument of its own"),
    ],
)
def test_a_mistake_in_the_conditions_is_named(sets, uses, message):
    with pytest.raises(eiv.InputError, match=message):
        estimate(eiv.GMM(*sets), *uses)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1.0, 2.0]}, "start must have one value for each"),
        ({"weighting": np.eye(3)}, r"must be \(2, 2\)"),
        ({"weighting": "best"}, "must be one of"),
        ({"optimizer": "adam"}, "optax"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(eiv.InputError, match=message):
        estimate(eiv.GMM(eiv.Lewbel(), **options))


def test_a_fit_refuses_drivers_that_no_condition_reads():
    with pytest.raises(eiv.InputError, match="would ignore drivers"):
        eiv.fit(LINE, FRAME, eiv.GMM(second_proxy), replicate="replicate", drivers="c0")
