"""Cross-validation and tuning score the right thing, and say when they could not."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import GroupKFold

import jaxreg
from jaxreg import cross_validate, ridge, tune
from tests.datasets import simulate

X, y = simulate()
LABELS = np.arange(40) % 4
GRID = np.array([1e4, 1.0, 0.0])


def ridge_cv(method=ridge, grid=GRID, **options):
    return cross_validate(method, X, y, grid, **{"folds": LABELS, **options})


@pytest.mark.parametrize(
    "loss",
    [
        lambda y, eta: jnp.mean((y - eta) ** 2),
        lambda y, eta: (y[:, None] - eta[None]) ** 2,
        lambda y, eta: (y - eta) ** 2 + (y - eta).mean() ** 2,
        lambda y, eta: (y - eta) ** 2 / y.var(),
        lambda y, eta: jnp.sort((y - eta) ** 2),
    ],
    ids=["mean", "matrix", "coupled", "scaled by y", "sorted"],
)
def test_a_loss_that_is_not_of_each_row_alone_is_refused(loss):
    with pytest.raises(ValueError, match="each row, from that row alone"):
        jaxreg.penalized(X, y, 0.1, loss=loss)


@pytest.mark.slow
def test_under_jit_such_a_loss_raises_or_is_invalid():
    def fit(loss):
        return jax.jit(lambda y: jaxreg.penalized(X, y, 0.1, loss=loss))(y)

    with pytest.raises(ValueError, match="each row"):
        fit(lambda y, eta: jnp.mean((y - eta) ** 2))
    assert fit(lambda y, eta: (y - eta + eta.mean()) ** 2).status == jaxreg.Status.INVALID


def test_a_prox_that_forgets_its_step_is_refused():
    class Careless(jaxreg.Penalty):
        def value(self, coef, lam):
            return lam * jnp.abs(coef).sum()

        def prox(self, point, lam, step):
            return point - jnp.clip(point, -lam, lam)

    with pytest.raises(ValueError, match=r"Careless.prox does not minimise"):
        jaxreg.penalized(X, y, 0.1, penalty=Careless())


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (mean_squared_error, TypeError, "cannot be traced .* jax.numpy"),
        (lambda y, p: (y - p) ** 2 if p[0] > 0 else y, TypeError, "cannot be traced"),
        (lambda y, p: (y - p) ** 2 / y.var(), ValueError, "from that row alone"),
    ],
    ids=["scikit-learn", "branch", "coupled"],
)
def test_an_error_that_breaks_its_contract_is_refused(error, kind, message):
    with pytest.raises(kind, match=message):
        ridge_cv(error=error)


@pytest.mark.slow
def test_a_method_that_learns_from_held_out_rows_gets_a_warning():
    def careless(X, y, lam, weights):
        return ridge(X, y, lam)

    def screens_on_all_rows(X, y, lam, weights):
        return ridge(X, y, lam, weights=weights, penalty_factor=1 / ridge(X, y, 1.0).coef ** 2)

    for method in careless, screens_on_all_rows:
        with pytest.warns(UserWarning, match="ignores its weights"):
            ridge_cv(method)
    with pytest.warns(UserWarning, match="ignores its weights"):
        jax.eval_shape(lambda y: cross_validate(careless, X, y, GRID), y)
    with warnings.catch_warnings(action="error"):
        ridge_cv(lambda X, y, lam, weights: ridge(X, y, lam, weights=weights))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best lam")
@pytest.mark.parametrize(("loss", "mean"), [("logistic", expit), ("poisson", np.exp)])
def test_a_named_error_scores_the_mean_and_a_function_the_link(loss, mean):
    events = 1.0 * (y > 1)

    def wrapped(X, y, lam, weights):
        return jaxreg.penalized(X, y, lam, weights=weights, loss=loss)

    links = np.zeros(40)
    for k in range(4):
        links[k == LABELS] = wrapped(X, events, 0.05, 1.0 * (k != LABELS)).predict(X[k == LABELS])
    score = functools.partial(cross_validate, X=X, y=events, param=0.05, folds=LABELS)
    assert_allclose(
        score(jaxreg.penalized, loss=loss, error="squared").mean,
        np.mean((events - mean(links)) ** 2),
    )
    assert_allclose(score(wrapped, error="absolute").mean, np.mean(abs(events - mean(links))))
    assert_allclose(score(wrapped, error=lambda y, link: link).mean, links.mean())


def test_the_deviance_of_a_squared_fit_takes_its_prediction_as_the_mean():
    counts = np.round(y + 20)
    means = np.zeros(40)
    for k in range(4):
        means[k == LABELS] = ridge(X, counts, GRID, weights=1.0 * (k != LABELS)).predict(X)[
            1, k == LABELS
        ]
    cv = cross_validate(ridge, X, counts, GRID, folds=LABELS, error="poisson")
    assert_allclose(cv.mean[1], 2 * np.mean(counts * np.log(counts / means) - counts + means))


def test_a_best_lam_at_the_edge_of_a_falling_curve_gets_a_warning():
    with pytest.warns(UserWarning, match="100, is at the edge .* smaller values"):
        ridge_cv(grid=[1e4, 1e3, 1e2])
    with warnings.catch_warnings(action="error"):
        ridge_cv(grid=[1e-7, 1e-8, 1e-9])
        ridge_cv(grid=[1e4, 1e3, 0.0])


def test_a_splitter_that_needs_groups_says_how_to_give_them():
    with pytest.raises(ValueError, match=r"GroupKFold\(...\).split\(X, y, groups\)"):
        ridge_cv(folds=GroupKFold(4))


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_any_kind_of_key_shuffles_by_its_seed(impl):
    first, again, other = (
        ridge_cv(folds=4, key=jax.random.key(seed, impl=impl)).mean for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert (first != other).all()


def echo(X, y, weights=None, *, shift=0.0, unused=0.0):
    one = jnp.ones(())
    return jaxreg.Fit(shift + jnp.zeros(8), one, one, one, one, jnp.int32(0), jnp.int32(0), one)


def distance(fit):
    return 1000 + 500 * (fit.coef[0] - 5) ** 2


def descend(init=None, **options):
    return tune(echo, X, y, init or {"shift": -1.0}, criterion=distance, **options)


def test_a_slow_optimizer_is_not_called_converged():
    with pytest.warns(jaxreg.ConvergenceWarning, match="still improving after 60 steps"):
        assert not descend(optimizer=optax.adam(1e-6), max_steps=60).converged


def test_a_users_optimizer_keeps_its_state_and_sees_the_true_loss():
    warm_up = optax.join_schedules(
        [optax.constant_schedule(0), optax.constant_schedule(3e-4)], [30]
    )
    optimizer = optax.sgd(warm_up, momentum=0.3)
    result = descend(optimizer=optimizer)
    shift, state, visited = -1.0, optimizer.init(-1.0), [-1.0]
    for _ in range(40):
        move, state = optimizer.update(1000 * (shift - 5), state)
        visited.append(shift := shift + move)
    assert_allclose(result.param_history["shift"][:41], visited)
    assert result.converged
    assert_allclose(result.params["shift"], 5, atol=0.02)


def test_a_parameter_without_a_gradient_is_named():
    with pytest.warns(jaxreg.ConvergenceWarning, match="no gradient in unused at"):
        assert not descend({"shift": -1.0, "unused": -1.0}).converged


def test_progress_is_shown_on_request(capsys):
    assert_allclose(ridge_cv(progress=True).mean, ridge_cv().mean)
    assert "4/4" in capsys.readouterr().err
    descend(progress=True)
    assert "steps" in capsys.readouterr().err
    descend()
    assert not capsys.readouterr().err
