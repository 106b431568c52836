"""Parameters for each output, each row, and the fields of a user's own parts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.selection.test_leave_one_out import LABELS, SIGNAL, N, Tilted, X, Y, w, y

GROUPS = np.array([0, 0, 0, 1, 2, 1, 2, 2])
slow, thorough = pytest.mark.slow, pytest.mark.thorough
pytestmark = pytest.mark.filterwarnings("ignore:The best lam")


@pytest.mark.parametrize(
    ("method", "grid", "options"),
    [
        (jaxreg.ridge, np.geomspace(1e4, 0.01, 9), {}),
        pytest.param(
            jaxreg.elastic_net,
            np.geomspace(1, 0.01, 9),
            {"over": {"l1_ratio": [0.1, 1.0]}},
            marks=slow,
        ),
        pytest.param(jaxreg.forward_stepwise, np.arange(6), {}, marks=thorough),
    ],
)
def test_each_output_chooses_as_it_would_alone(method, grid, options):
    options = {"folds": 3, "weights": w, **options}
    each = jaxreg.cross_validate(method, X, Y, grid, per_output=True, **options)
    alone = [jaxreg.cross_validate(method, X, column, grid, **options) for column in Y.T]
    assert len(set(each.best_index.tolist())) > 1
    for name in "mean", "se", "fold_errors":
        assert_allclose(getattr(each, name), np.stack([getattr(a, name) for a in alone], -1), 1e-6)
    for name in "best", "one_se":
        ours, theirs = getattr(each, name), [getattr(a, name) for a in alone]
        assert_allclose(ours.predict(X), np.stack([f.predict(X) for f in theirs], -1), atol=1e-6)
        assert_allclose(ours.param, [f.param for f in theirs])
        assert_allclose([ours.df, ours.rss], np.sum([[f.df, f.rss] for f in theirs], 0), 1e-6)
    assert " to " in repr(each.best)
    assert len(each.to_frame()) == 3


def test_outputs_that_a_loss_joins_are_refused():
    with pytest.raises(ValueError, match="joins y's columns"):
        jaxreg.cross_validate(jaxreg.lasso, X, LABELS, loss="multinomial", per_output=True)


@pytest.mark.parametrize(
    ("init", "options"),
    [
        pytest.param({"penalty_factor": 1.0}, {"lam": 1.0, "groups": GROUPS}, marks=slow),
        pytest.param(
            {"lam": 1.0, "penalty_factor": 1.0},
            {"groups": GROUPS, "intercept": False},
            marks=thorough,
        ),
        pytest.param({"lam": 1.0}, {"standardize": False}, marks=thorough),
    ],
)
def test_banded_ridge_reports_the_error_and_the_fit_at_its_penalties(init, options):
    tuned = jaxreg.tune(jaxreg.ridge, X, Y, init, per_output=True, weights=w, **options)
    assert tuned.converged.all()
    assert "3 outputs" in repr(tuned)
    df = rss = 0
    for k, column in enumerate(Y.T):
        own = {"weights": w, **options, **{name: v[..., k] for name, v in tuned.params.items()}}
        curve = jaxreg.cross_validate(jaxreg.ridge, X, column, folds=5, **own)
        assert_allclose(tuned.loss[k], curve.mean, rtol=1e-6)
        assert_allclose(tuned.fit.predict(X)[:, k], curve.path.predict(X), atol=1e-9)
        df, rss = df + curve.path.df, rss + curve.path.rss
    assert_allclose([tuned.fit.df, tuned.fit.rss], [df, rss])
    alone = jaxreg.tune(jaxreg.ridge, X, y, init, weights=w, **options)
    assert_allclose(tuned.loss[0], alone.loss, rtol=1e-3)


@thorough
def test_banded_ridge_turns_to_the_rows_where_products_lose_digits():
    exact = np.column_stack([y, SIGNAL + 1e-7 * Y[:, 1]])
    held = X[40:], exact[40:]
    tuned = jaxreg.tune(
        jaxreg.ridge, X[:40], exact[:40], {"lam": 1.0}, validation=held, per_output=True
    )
    assert_allclose(tuned.loss, ((tuned.fit.predict(held[0]) - held[1]) ** 2).mean(0), rtol=1e-5)


@thorough
@pytest.mark.parametrize("criterion", ["cv", "sure", "alo"])
def test_any_method_is_tuned_for_each_output(criterion):
    given = {"init": {"lam": 0.1}, "criterion": criterion}
    each = jaxreg.tune(jaxreg.lasso, X, Y[:, ::2], per_output=True, **given)
    alone = jaxreg.tune(jaxreg.lasso, X, Y[:, 2], **given)
    assert_allclose(each.loss[1], alone.loss, rtol=1e-4)
    assert_allclose(each.fit.coef[:, 1], alone.fit.coef, atol=1e-2)


@slow
def test_corrupt_rows_lose_their_weight():
    noisy = SIGNAL + 0.1 * Y[:, 1] + 8 * (np.arange(N) < 6)
    tuned = jaxreg.tune(
        jaxreg.ridge,
        X[:40],
        noisy[:40],
        {"weights": 1.0},
        lam=0.1,
        validation=(X[40:], noisy[40:]),
        rtol=1e-2,
    )
    weights = tuned.params["weights"]
    assert weights[:6].max() < np.median(weights[6:]) / 10
    assert_allclose(tuned.fit.coef, jaxreg.ridge(X[:40], noisy[:40], 0.1, weights=weights).coef)


def test_weights_need_other_rows():
    with pytest.raises(ValueError, match="needs validation"):
        jaxreg.tune(jaxreg.ridge, X, y, {"weights": 1.0}, lam=1.0)


class Soft(jaxreg.Loss):
    width: float

    def value(self, y, prediction):
        return self.width * jnp.sqrt(self.width**2 + (y - prediction) ** 2)


@pytest.mark.parametrize(
    "name", [pytest.param("penalty.ridge", marks=slow), pytest.param("loss.width", marks=thorough)]
)
def test_a_field_is_searched_by_its_name(name):
    def parts(value):
        own = (
            {"penalty": Tilted(value)}
            if name == "penalty.ridge"
            else {"penalty": "lasso", "loss": Soft(value)}
        )
        return {"lam": 0.05, "folds": 2, "error": "squared", **own}

    over = jaxreg.cross_validate(jaxreg.penalized, X, y, over={name: [0.3, 4.0]}, **parts(1.0))
    direct = jaxreg.cross_validate(jaxreg.penalized, X, y, **parts(4.0))
    assert_allclose(over.mean[1], direct.mean, rtol=1e-6)
    assert abs(over.mean[0] - over.mean[1]) > 1e-3


@thorough
def test_a_field_is_tuned_by_its_name():
    options = {"lam": 0.05, "folds": 2}
    tuned = jaxreg.tune(
        jaxreg.penalized, X, y, {"penalty.ridge": 9.0}, penalty=Tilted(1.0), **options
    )
    there = Tilted(float(tuned.params["penalty.ridge"]))
    assert_allclose(
        tuned.loss,
        jaxreg.cross_validate(jaxreg.penalized, X, y, penalty=there, **options).mean,
        1e-6,
    )
    assert tuned.loss < tuned.history[0]


@pytest.mark.parametrize(
    ("penalty", "message"),
    [("lasso", "your own Penalty"), (Tilted(1.0), r"numbers of Tilted are \['ridge'\]")],
)
def test_a_field_must_exist(penalty, message):
    with pytest.raises(TypeError, match=message):
        jaxreg.tune(jaxreg.penalized, X, y, {"penalty.size": 1.0}, lam=0.1, penalty=penalty)


@thorough
def test_a_scalar_start_is_repeated_for_the_outputs():
    tuned = jax.jit(
        lambda Y: jaxreg.tune(jaxreg.ridge, X, Y, {"output_factor": 1.0}, lam=1.0, criterion="alo")
    )(Y)
    grid = jaxreg.ridge_loo(X, Y, np.geomspace(1e5, 1e-3, 200), per_output=True)
    assert_allclose(tuned.loss, grid.min(0).sum(), rtol=2e-3)
