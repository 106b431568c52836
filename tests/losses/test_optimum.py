"""Each loss reaches the conditions that NumPy computes, with each kind of penalty and option."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import expit
from sklearn.datasets import load_digits

import jaxreg
from jaxreg import Status
from jaxreg.core.program import run
from tests.contract.harness import quick_jit
from tests.datasets import simulate
from tests.losses import cases
from tests.losses.cases import LABELS, OFFSET, RESPONSES, WEIGHTS, X
from tests.methods.optimality import lasso_violation, unit_columns

pytestmark = pytest.mark.slow

LAMS = np.array([0.1, 0.03, 0.005])
SMOOTH = [name for name in RESPONSES if name != "hinge"]
thorough = pytest.mark.thorough


def often(names, *usual):
    return [name if name in usual else pytest.param(name, marks=thorough) for name in names]


def correlations(loss, model, X=X, y=None, weights=WEIGHTS, offset=None):
    """The negative gradient in the standardised coefficients, and those coefficients."""
    A, scale, _ = unit_columns(X, weights)
    link = np.asarray(model.predict(X, offset=offset))
    y = RESPONSES[loss] if y is None else y
    assert np.abs(cases.gradient(loss, np.ones((len(X), 1)), y, link, weights)).max() < 1e-7
    assert_allclose(model.details["loss"], cases.mean_loss(loss, y, link, weights), atol=1e-11)
    return -cases.gradient(loss, A, y, link, weights), (np.asarray(model.coef).T * scale).T


@pytest.mark.parametrize("loss", SMOOTH)
def test_the_default_lasso_path_starts_at_the_null_model_and_is_optimal(loss):
    options = {"weights": WEIGHTS, "offset": OFFSET}
    path = jaxreg.lasso(X, RESPONSES[loss], loss=loss, n_lam=20, lam_min_ratio=0.01, **options)
    assert_allclose(path.param, path.param[0] * np.geomspace(1, 0.01, 20))
    assert path.df[0] == 0 < path.df[1]
    pull = correlations(loss, path[0], offset=OFFSET)[0]
    assert np.abs(pull).max() == pytest.approx(float(path.param[0]), rel=1e-6)
    for model in path[::5]:
        assert lasso_violation(*correlations(loss, model, offset=OFFSET), float(model.param)) < 1e-7
    assert jaxreg.optimality(path, X, RESPONSES[loss], **options).max() < 1e-7
    assert jaxreg.optimality(path, X[::-1], RESPONSES[loss], **options)[1:].min() > 1e-3


@pytest.mark.parametrize("loss", often(["logistic", "multinomial", "cox"], "logistic"))
def test_the_elastic_net_with_bounds_and_factors(loss):
    factor, upper = np.array([0, 1, 2, np.inf, 1, 0.5]), np.array([np.inf, 1, 0.05, 1, 0, 1])
    path = jaxreg.elastic_net(
        X, RESPONSES[loss], LAMS, loss=loss, weights=WEIGHTS, penalty_factor=factor, upper=upper
    )
    kept = np.isfinite(factor)
    for model in path:
        pull, coef = (part.T[..., kept] for part in correlations(loss, model))
        strength, raw = float(model.param) * factor[kept] / 2, np.asarray(model.coef).T
        pull = pull - strength * coef
        at_bound = raw[..., kept] >= upper[kept] - 1e-12
        pull = np.where(at_bound, np.minimum(pull, strength), pull)
        assert lasso_violation(pull, coef, strength) < 1e-7
        assert (raw <= upper).all()
        assert not raw[..., ~kept].any()


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_grouped_classes_are_kept_or_dropped_together(l1_ratio):
    y = RESPONSES["multinomial"]
    path = jaxreg.elastic_net(
        X, y, l1_ratio=l1_ratio, loss="multinomial", grouped=True, weights=WEIGHTS
    )
    assert path.df[0] == 0 < path.df[1]
    for model in path[:60:12]:
        (pull, coef), lam = correlations("multinomial", model), float(model.param)
        norms = np.linalg.norm(coef, axis=1, keepdims=True)
        on = norms[:, 0] > 0
        assert coef[on].all()
        assert_allclose(pull[on], lam * coef[on] * (l1_ratio / norms[on] + 1 - l1_ratio), atol=1e-7)
        assert (np.linalg.norm(pull[~on], axis=1) <= lam * l1_ratio + 1e-7).all()
    assert jaxreg.optimality(path, X, y, weights=WEIGHTS).max() < 1e-7


@pytest.mark.parametrize("method", ["lasso", "elastic_net", "group_lasso"])
def test_wide_data_is_solved_on_a_working_set_or_beyond_it(method):
    X, y = simulate((30, 600), rho=0.2)
    y = 1.0 * (y > np.median(y))
    options = {"groups": np.arange(600) // 3} if method == "group_lasso" else {}
    options |= {"l1_ratio": 0.002} if method == "elastic_net" else {}
    path = getattr(jaxreg, method)(X, y, loss="logistic", n_lam=30, **options)
    A, scale, _ = unit_columns(X, np.ones(30))
    pulls = (y - expit(np.asarray(path.predict(X)))) @ A / 30
    for lam, pull, coef in zip(
        np.asarray(path.param), pulls, np.asarray(path.coef) * scale, strict=True
    ):
        if method == "group_lasso":
            pull, coef = pull.reshape(-1, 3), coef.reshape(-1, 3)
            norms = np.linalg.norm(coef, axis=1, keepdims=True)
            excess = pull - lam * 3**0.5 * coef / np.where(norms > 0, norms, 1)
            assert (
                np.linalg.norm(excess, axis=1) <= lam * 3**0.5 * (norms[:, 0] == 0) + 1e-7
            ).all()
        else:
            ratio = options.get("l1_ratio", 1)
            assert lasso_violation(pull - lam * (1 - ratio) * coef, coef, lam * ratio) < 1e-7
    if method == "elastic_net":
        assert np.count_nonzero(path.coef[-1]) > 256


@pytest.mark.parametrize("solver", ["auto", "cd"])
@pytest.mark.parametrize("method", ["mcp", "scad"])
def test_a_concave_logistic_path_starts_at_the_null_model_and_is_stationary(method, solver):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 6))
        y = 1.0 * (rng.random(100) < expit(2 * X[:, 0] - X[:, 1]))
        path = getattr(jaxreg, method)(X, y, loss="logistic", solver=solver)
        assert path.converged.all()
        assert path.df[0] == 0 < path.df[1]
        A, scale, _ = unit_columns(X, np.ones(100))
        lam, coef = np.asarray(path.param)[:, None], np.asarray(path.coef) * scale
        slope = np.maximum(lam - abs(coef) / 3, 0)
        if method == "scad":
            slope = np.clip((3.7 * lam - abs(coef)) / 2.7, 0, lam)
        pull = (y - expit(np.asarray(path.predict(X)))) @ A / 100
        assert lasso_violation(pull, coef, slope) < 1e-7


def test_a_saturated_wide_concave_fit_says_so():
    X, y = simulate((20, 48))
    with pytest.warns(jaxreg.ConvergenceWarning, match="no optimum"):
        path = jaxreg.mcp(X, y > np.median(y), loss="logistic")
    assert path.status[0] == Status.SOLVED
    assert path.status[-1] == Status.NO_OPTIMUM


def test_the_hinge_lasso_matches_its_linear_program():
    options = {"weights": WEIGHTS, "offset": OFFSET}
    path = jaxreg.lasso(X, LABELS, LAMS, loss="hinge", **options)
    (A, scale, w), signs = unit_columns(X, WEIGHTS), 2 * LABELS - 1
    margins = signs[:, None] * np.column_stack([A, -A, np.ones(60), -np.ones(60)])
    for model, lam in zip(path, LAMS, strict=True):
        cost = np.concatenate([np.full(12, lam), [0, 0], w])
        best = linprog(cost, -np.column_stack([margins, np.eye(60)]), signs * OFFSET - 1).fun
        loss = cases.mean_loss("hinge", LABELS, np.asarray(model.predict(X, offset=OFFSET)), w)
        assert loss + lam * np.abs(model.coef * scale).sum() == pytest.approx(best, abs=1e-9)
    assert jaxreg.optimality(path, X, LABELS, **options).max() < 1e-7
    assert jaxreg.optimality(path, X[::-1], LABELS, **options).min() > 1e-3


def test_the_hinge_with_ridge_is_the_support_vector_machine():
    from sklearn.svm import SVC

    fit = jaxreg.penalized(X, LABELS, 0.05, loss="hinge", penalty="ridge", standardize=False)
    machine = SVC(C=1 / (60 * 0.05), kernel="linear", tol=1e-10).fit(X, LABELS)
    assert_allclose(fit.predict(X), machine.decision_function(X), atol=1e-5)


def test_a_mostly_zero_response_leaves_no_dust():
    X, y = simulate((100, 8))
    y = np.where(np.arange(100) % 8 == 0, y, 0)
    path = jaxreg.elastic_net(X, y, [0.1, 0.01, 0.001], loss="quantile")
    assert not np.any(path.coef)
    assert not np.any(path.df)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_the_adaptive_and_relaxed_lassos_use_the_loss_in_both_stages(loss):
    y, options = RESPONSES[loss], {"loss": loss, "weights": WEIGHTS}
    scale = unit_columns(X, WEIGHTS)[1]
    pilot = np.asarray(jaxreg.lasso(X, y, 0.0, **options).coef).reshape(6, -1)
    factor = 1 / (scale * np.linalg.norm(pilot, axis=1))
    adaptive = jaxreg.adaptive_lasso(X, y, LAMS, **options)
    assert_allclose(
        adaptive.coef, jaxreg.lasso(X, y, LAMS, penalty_factor=factor, **options).coef, atol=1e-6
    )
    assert jaxreg.optimality(adaptive, X, y, weights=WEIGHTS).max() < 1e-6

    first = jaxreg.lasso(X, y, 0.05, **options)
    chosen = np.asarray(first.coef).reshape(6, -1).any(1)
    refit = jaxreg.lasso(X * chosen, y, 0.0, **options)
    blend = jaxreg.relaxed_lasso(X, y, 0.05, gamma=0.3, **options)
    link = np.asarray(0.3 * first.predict(X) + 0.7 * refit.predict(X * chosen))
    assert 0 < chosen.sum() < 6
    assert_allclose(blend.predict(X), link, atol=1e-6)
    assert_allclose(blend.details["loss"], cases.mean_loss(loss, y, link, WEIGHTS), atol=1e-8)


@pytest.mark.parametrize("loss", often([*RESPONSES, "squared"], "poisson"))
def test_the_derivative_in_the_offset(loss):
    y = RESPONSES.get(loss, cases.LINK)

    def score(offset):
        fit = jaxreg.elastic_net(X, y, 0.02, loss=loss, offset=offset, weights=WEIGHTS)
        return (fit.coef**2).sum() + (fit.intercept**2).sum() + fit.details.get("loss", fit.rss)

    offset = np.outer(OFFSET, [1, -1, 0, 2]) if loss == "multinomial" else OFFSET
    change = np.cos(np.arange(offset.size)).reshape(offset.shape)
    both = quick_jit(jax.value_and_grad(score))
    difference = (both(offset + 1e-4 * change)[0] - both(offset - 1e-4 * change)[0]) / 2e-4
    assert np.vdot(both(offset)[1], change) == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.thorough
def test_the_default_ridge_grid_holds_the_minimum_on_spam():
    from tests.datasets import load_arrays

    X, y = (part[::4] for part in load_arrays("spam"))
    cv = jaxreg.cross_validate(
        jaxreg.penalized, np.log(X + 0.1), y, loss="logistic", penalty="ridge", folds=3
    )
    assert 0 < cv.best_index < 95


def test_a_long_multinomial_path_keeps_its_accuracy():
    X, labels = load_digits(return_X_y=True)
    X, y = X[:, X.std(0) > 0], np.eye(10)[labels]
    path = jaxreg.lasso(X, y, loss="multinomial", lam_min_ratio=0.01)
    residuals = y - np.asarray(path.predict(X, kind="response"))
    pull = (X / X.std(0)).T @ residuals / len(y) / np.asarray(path.param)[:, None, None]
    signs = np.sign(np.asarray(path.coef))
    assert np.where(signs != 0, abs(pull - signs), abs(pull) - 1).max() < 1e-5


@pytest.mark.thorough
def test_a_wide_hinge_is_solved_in_float32():
    """Narrow rounds alone left one such problem in five with a gradient too blurred to certify."""
    fit = jax.jit(lambda X, y: jaxreg.elastic_net(X, y, [0.1, 0.03, 0.01], loss="hinge").status)
    with jax.enable_x64(False):
        for seed in range(20):
            X = np.random.default_rng(seed).normal(size=(18, 25)).astype(np.float32)
            assert not fit(X[:, 1:], (X[:, 0] > 0).astype(np.float32)).any()


@pytest.mark.parametrize("tied", [False, True])
def test_a_nearly_saturated_cox_path_takes_few_steps(tied):
    A, signal = simulate((40, 60))
    time = np.argsort(np.argsort(-signal)) // (3 if tied else 1) + 1.0
    y, weights = np.column_stack([time, np.arange(40) % 5 > 0]), np.ones(40)
    path = jaxreg.lasso(A, y, loss="cox")
    # A bound on the Hessian takes hundreds at the end.
    assert np.max(path.n_iter) < 30
    for model in path[9::30]:
        pull, coef = correlations("cox", model, A, y, weights)
        assert lasso_violation(pull, coef, float(model.param)) < 1e-7


def test_a_wide_cox_path_with_strata_and_late_entries_takes_few_steps():
    A, signal = simulate((40, 60))
    stop, strata = np.argsort(np.argsort(-signal)) // 2 + 1.0, np.arange(40) % 2
    start, event = np.where(np.arange(40) % 3, 0, stop // 2), np.arange(40) % 5 > 0
    y = np.column_stack([start, stop, event])
    path = jaxreg.lasso(A, y, loss="cox", strata=strata, ties="breslow")
    assert np.max(path.n_iter) < 30
    # Row i is the risk set of i's event.
    at_risk = (start < stop[:, None]) & (stop >= stop[:, None]) & (strata == strata[:, None])
    for model in path[9::30]:
        coef = np.asarray(model.coef)
        risks = at_risk * np.exp(A @ coef)
        residuals = event - event @ (risks / risks.sum(1, keepdims=True))
        pull = residuals @ A / A.std(0) / len(A)
        assert lasso_violation(pull, coef * A.std(0), float(model.param)) < 1e-7


def test_float64_settles_a_float32_path_without_the_fallback_solver(monkeypatch):
    A, signal = simulate((120, 50))
    A, labels, attempts = A.astype(np.float32), signal > np.median(signal), []

    def recorded(method, effort, flags, static, inputs):
        attempts.append((effort.name, dict(static)["polish"]))
        return run(method, effort, flags, static, inputs)

    monkeypatch.setattr("jaxreg.core.attempts.run", recorded)
    with jax.enable_x64(False):
        path = jaxreg.lasso(A, labels, loss="logistic", lam_min_ratio=1e-3)
    assert attempts == [("QUICK", False), ("DOUBLE", False)]
    assert path.coef.dtype == np.float32
    unit, scale, _ = unit_columns(A.astype(float), np.ones(120))
    for coef, intercept, lam in zip(
        *map(np.float64, (path.coef, path.intercept, path.param)), strict=True
    ):
        pull = unit.T @ (labels - expit(A @ coef + intercept)) / 120
        assert lasso_violation(pull, coef * scale, lam) < 1e-5
