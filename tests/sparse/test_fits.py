"""A fit from products equals the dense one, which other solvers find."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxreg
from jaxreg import Status
from tests.sparse.cases import TALL, TALL_W, TALL_X, TALL_Y, S, X, draw, kept_sparse, w, y

pytestmark = pytest.mark.slow

LAMS = np.array([0.5, 0.1, 0.03])
GROUPS = np.arange(150) // 3
FACTOR = np.concatenate([[0, np.inf, 0], np.linspace(0.5, 2, 147)])
CLASSES = np.digitize(y, np.quantile(y, [0.3, 0.6]))
TIMES = np.column_stack([np.ceil(y - y.min() + 1), np.arange(90) % 4 > 0])
thorough = pytest.mark.thorough


def case(name, method, response=y, lam=LAMS, marks=thorough, **options):
    return pytest.param(method, response, lam, options, id=name, marks=marks)


@pytest.mark.parametrize(
    ("method", "response", "lam", "options"),
    [
        case("lasso", jaxreg.lasso, marks=()),
        case("net", jaxreg.elastic_net, lam=None, penalty_factor=FACTOR, lower=-0.3),
        case("raw", jaxreg.lasso, intercept=False, standardize=False),
        case("group", jaxreg.group_lasso, groups=GROUPS, l1_ratio=0.2),
        case("multitask", jaxreg.group_lasso, np.column_stack([y, y**2 / 4]), multitask=True),
        case("adaptive", jaxreg.adaptive_lasso, lam=LAMS / 30),
        case("relaxed", jaxreg.relaxed_lasso, lam=LAMS * 2, gamma=0.3),
        case("mcp", jaxreg.mcp, lam=LAMS[:2] + 0.3, gamma=8.0),
        case("logistic", jaxreg.lasso, y > 1, LAMS / 5, (), loss="logistic"),
        case("poisson", jaxreg.elastic_net, np.floor(abs(y)), loss="poisson", offset=X[:, 0] / 9),
        case("huber", jaxreg.lasso, lam=LAMS / 2, loss="huber", delta=0.5),
        case("multinomial", jaxreg.lasso, CLASSES, LAMS / 4, loss="multinomial"),
        case("cox", jaxreg.lasso, TIMES, LAMS / 2 + 0.03, loss="cox"),
        case("own", jaxreg.lasso, loss=lambda y, eta: jnp.logaddexp(y - eta, eta - y)),
    ],
)
def test_a_penalised_fit_is_the_dense_one(method, response, lam, options):
    ours = method(S, response, lam, weights=w, **options)
    dense = method(X, response, lam, weights=w, tol=1e-11, **options)
    assert ours.converged.all()
    assert_allclose(ours.param, dense.param, rtol=1e-9)
    assert_array_equal(ours.coef != 0, dense.coef != 0)
    assert_allclose(ours.coef, dense.coef, atol=2e-5)
    assert_allclose(ours.rss, dense.rss, rtol=1e-5)
    assert_allclose(ours.df, dense.df, atol=1e-5)
    offset = options.get("offset")
    assert_allclose(ours.predict(S, offset=offset), dense.predict(X, offset=offset), atol=1e-4)
    if method is not jaxreg.relaxed_lasso:
        assert jaxreg.optimality(ours, S, response, weights=w, **options).max() < 1e-7


def numpy_gap(fit, X, y, w):
    """The lasso's duality gap over the null objective."""
    w = w / w.sum()
    X, y = X - w @ X, y - w @ y
    scale = np.sqrt(w @ X**2)
    varies, gaps = scale > 1e-10, []
    for lam, coef in zip(np.asarray(fit.param, float), np.asarray(fit.coef, float), strict=True):
        r = y - X @ coef
        dual = r * min(1, lam / np.abs((w * r) @ X[:, varies] / scale[varies]).max())
        gaps.append(w @ r**2 + 2 * lam * scale @ np.abs(coef) - w @ (y**2 - (y - dual) ** 2))
    return np.array(gaps) / (w @ y**2)


def test_duplicate_columns_and_a_tiny_lam_keep_the_certificate():
    twins = X.copy()
    twins[:, 100:110] = X[:, 10:20] * np.repeat([1, -3], 5)
    fit = jaxreg.lasso(
        kept_sparse(sparse.csr_array(twins)), y, np.array([1e-4, 9, 0.02]), weights=w
    )
    assert fit.converged.all()
    assert not fit.coef[1].any()
    assert numpy_gap(fit, twins, y, w).max() < 1e-8


@thorough
def test_too_few_steps_are_reported():
    with pytest.warns(jaxreg.ConvergenceWarning, match="did not converge for 3 of 3"):
        jaxreg.lasso(S, y, LAMS, weights=w, max_iter=2)


def test_float32_meets_its_tolerance():
    single = X.astype(np.float32)
    fit = jaxreg.lasso(kept_sparse(sparse.csr_array(single)), y.astype(np.float32))
    assert fit.coef.dtype == np.float32
    assert numpy_gap(fit, single.astype(float), y, np.ones(90)).max() < 1e-4


@pytest.mark.parametrize("matrix", [TALL, TALL_X], ids=["sparse", "dense"])
def test_a_rare_column_that_separates_has_no_optimum(matrix):
    labels = (TALL_Y + 3 * np.random.default_rng(1).normal(size=300) > 1) * 1.0
    solved = jaxreg.lasso(matrix, labels, 0.0, loss="logistic")
    assert jaxreg.optimality(solved, TALL_X, labels) < 1e-7
    separated = np.where(TALL_X[:, 12] != 0, TALL_X[:, 12] > 0, labels)
    with pytest.warns(jaxreg.ConvergenceWarning, match="no optimum"):
        fit = jaxreg.lasso(matrix, separated, 0.0, loss="logistic")
    assert fit.status == Status.NO_OPTIMUM


@pytest.mark.parametrize("strategy", ["cpu", pytest.param("accelerator", marks=thorough)])
def test_it_batches_and_differentiates(strategy):
    def error(X, lam, y, w):
        fit = jaxreg.elastic_net(X, y, lam, weights=w, tol=1e-12)
        return (fit.predict(X) ** 2).mean() + fit.rss / 100 + fit.df

    batch = LAMS[:2], np.stack([y, y[::-1]]), np.stack([w, w + 1])
    slopes = jax.jit(jax.vmap(jax.value_and_grad(error, (1, 2, 3)), (None, 0, 0, 0)))
    with jaxreg.strategy(strategy):
        ours = slopes(S, *batch)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5, atol=1e-7), ours, slopes(X, *batch))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    with jaxreg.strategy("accelerator"):
        traced = jax.jit(lambda X: jaxreg.lasso(X, y, LAMS).coef).trace(S)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "90x150" not in text
    assert "callback" not in text


@pytest.mark.parametrize(
    "method", [jaxreg.ridge, jaxreg.ols, jaxreg.pls, jaxreg.forward_stepwise, jaxreg.scad]
)
def test_no_array_has_the_size_of_the_dense_matrix(method):
    huge = jaxreg.design(sparse.eye_array(30_000, 300_000))
    program = jax.make_jaxpr(lambda X, y: method(X, y, weights=y + 1))(huge, np.zeros(30_000))
    assert jaxreg.runtime.tracing.peak_bytes(program.jaxpr) < 8 * huge.size / 20


def test_ridge_is_the_dense_one():
    lams, both = np.array([30, 0, 1e-3]), np.column_stack([y, y**2])
    options = {"weights": w, "penalty_factor": np.where(FACTOR > 0, FACTOR, 3)}
    ours, dense = (jaxreg.ridge(M, both, lams, **options) for M in (S, X))
    assert_allclose(ours.coef, dense.coef, atol=1e-8)
    assert_allclose(ours.df, dense.df, rtol=1e-7)
    assert_allclose(ours.rss, dense.rss, atol=1e-8)


@pytest.mark.parametrize("dependent", [False, True])
def test_least_squares_has_the_least_norm(dependent):
    dense = TALL_X.copy()
    dense[:, 19] = 3 * dense[:, 18] - dense[:, 17] + (not dependent) * dense[:, 19] / 1000
    centred = dense - np.average(dense, 0, TALL_W)
    root = np.sqrt(TALL_W)
    coef, _, rank, _ = np.linalg.lstsq(centred * root[:, None], TALL_Y * root, rcond=1e-11)
    fit = jaxreg.ols(kept_sparse(sparse.csr_array(dense)), TALL_Y, weights=TALL_W)
    assert_allclose(fit.coef, coef, rtol=1e-6, atol=1e-8)
    assert fit.details["rank"] == rank == 18 - dependent


@pytest.mark.thorough
def test_least_norm_has_the_dense_derivatives():
    def size(X, y):
        return (jaxreg.ols(X, y).coef * jnp.arange(150.0)).sum()

    ours = jax.grad(lambda v, y: size(dataclasses.replace(S, values=v), y), (0, 1))(S.values, y)
    dense = jax.grad(size, (0, 1))(X, y)
    assert_allclose(ours[1], dense[1], rtol=1e-6, atol=1e-6)
    by_entry = dataclasses.replace(S, values=ours[0]).dense()
    assert_allclose(by_entry[X != 0], dense[0][X != 0], rtol=1e-5, atol=1e-5)


def test_a_large_trace_is_estimated_with_its_error():
    dense, response, _ = draw(200, 600)
    fit = jaxreg.ridge(kept_sparse(sparse.csr_array(dense)), response, np.array([500.0, 5.0]))
    error = np.abs(fit.df - jaxreg.ridge(dense, response, fit.param).df)
    assert (error < 4 * fit.details["df_se"]).all()
    assert (fit.details["df_se"] < 0.06 * fit.df).all()


def test_pls_is_the_dense_one_and_surplus_components_add_nothing():
    counts = np.array([0, 1, 4, 20])
    ours, dense = (jaxreg.pls(M, TALL_Y, counts, weights=TALL_W) for M in (TALL, TALL_X))
    assert_allclose(ours.coef, dense.coef, atol=1e-9)
    for name in "direction", "explained_variance":
        assert_allclose(ours.details[name][:3], dense.details[name][:3], atol=1e-9)


def test_forward_selection_is_the_dense_one():
    ours, dense = (
        jaxreg.forward_stepwise(M, y, max_size=12, force=[30], weights=w) for M in (S, X)
    )
    assert_allclose(ours.coef, dense.coef, atol=1e-9)
    assert_allclose(ours.rss, dense.rss)


@pytest.mark.thorough
def test_selection_and_resampling_are_the_dense_ones():
    curves = (jaxreg.cross_validate(jaxreg.lasso, M, y, LAMS * 2, folds=3) for M in (S, X))
    assert_allclose(next(curves).fold_errors, next(curves).fold_errors, rtol=1e-6)
    key = jax.random.key(0)
    draws = (
        jaxreg.studies.bootstrap(jaxreg.ridge, M, y, 9.0, key=key, replicates=3) for M in (S, X)
    )
    assert_allclose(next(draws).se, next(draws).se, atol=1e-8)


@thorough
def test_tuning_is_the_dense_one():
    ours, dense = (jaxreg.tune(jaxreg.lasso, M, TALL_Y, {"lam": 0.1}) for M in (TALL, TALL_X))
    assert_allclose(ours.loss, dense.loss, rtol=1e-6)


def test_a_users_method_gets_an_array_if_it_needs_one():
    def slopes(X, y, shrink, weights=None):
        return jaxreg.Fit.from_coef(
            shrink * (jnp.asarray(X).T @ (weights * y)), X, y, intercept=0.0
        )

    cv = jaxreg.cross_validate(slopes, S, y, 0.0, folds=3)
    assert_allclose(cv.mean, np.mean(y**2))


def test_packed_columns_give_the_same_products_whether_or_not_they_fit():
    rng = np.random.default_rng(0)
    # Those of up to 32 entries need more chunks than there is room for.
    A = rng.normal(size=(90, 40)) * (rng.random((90, 40)) < np.linspace(0, 0.45, 40))
    index, coef, vector = rng.permutation(40), rng.normal(size=40), rng.normal(size=90)

    @jax.jit
    def products(design):
        packed = design.restricted(index).only(index != 9).packed()
        return packed.times(coef), packed.transpose_times(vector), packed.squares(vector)

    B = A[:, index] * (index != 9)
    found = products(kept_sparse(sparse.csc_array(A)))
    for ours, expected in zip(found, (B @ coef, vector @ B, vector @ B**2), strict=True):
        assert_allclose(ours, expected, atol=1e-12)
