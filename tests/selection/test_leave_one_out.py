"""One Newton step for each row, against that step in NumPy and against real refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import jaxreg
from tests.sparse.cases import kept_sparse

rng = np.random.default_rng(0)
N, P, REFITS = 60, 8, 15
X = rng.normal(size=(N, P)) * np.geomspace(1, 20, P) + 3
SIGNAL = (X - 3)[:, :3] @ [1.0, -0.7, 0.4]
y = SIGNAL + rng.normal(size=N)
Y = np.column_stack([y, rng.normal(size=N), 3 * SIGNAL + 0.3 * rng.normal(size=N)])
LABELS, COUNTS = (y > 0) * 1.0, rng.poisson(np.exp(SIGNAL / 3)) * 1.0
CLASSES = np.digitize(y, [-0.7, 0.7])
w = rng.choice([0, 0.5, 1, 1, 3], N)
WIDE = rng.normal(size=(N, 300)) + np.outer(SIGNAL, rng.normal(size=300) / 4)
LAMS = np.array([0.2, 0.05, 0.02])
OVERLAPPING = [[0, 1, 2], [2, 3], [1, 4, 5], [5, 6, 7]]
slow, thorough = pytest.mark.slow, pytest.mark.thorough
pytestmark = pytest.mark.filterwarnings("ignore:The best lam")


def unit(X, w):
    scale = np.sqrt(np.average((X - np.average(X, 0, w)) ** 2, 0, w))
    return X / scale, scale


def newton_steps(X, w, fit, link, slope, bend, l1_ratio):
    """Each row's link after a step of the objective that lacks one copy of it."""
    (Z, _), share = unit(X, w), np.minimum(w, 1)
    Z = np.column_stack([np.ones(N), Z[:, (np.asarray(fit.coef) != 0) | (l1_ratio == 0)]])
    ridge = np.diag([0] + [w.sum() * float(fit.param) * (1 - l1_ratio)] * (Z.shape[1] - 1))
    whole = Z.T * (w * bend) @ Z + ridge
    return link + [
        z @ np.linalg.solve(whole - s * c * np.outer(z, z), s * g * z)
        for z, s, g, c in zip(Z, share, slope, bend, strict=True)
    ]


@pytest.mark.parametrize(
    ("design", "response", "loss", "l1_ratio"),
    [
        (X, y, "squared", 0.7),
        pytest.param(X, LABELS, "logistic", 0.7, marks=slow),
        pytest.param(X, COUNTS, "poisson", 1.0, marks=thorough),
        pytest.param(WIDE, LABELS, "logistic", 0.0, marks=slow),
        pytest.param(WIDE, y, "squared", 0.9, marks=thorough),
    ],
)
@pytest.mark.filterwarnings("ignore:leave_one_out is unreliable")
def test_it_is_the_newton_step(design, response, loss, l1_ratio):
    options = {"loss": loss, "l1_ratio": l1_ratio, "weights": w, "offset": X[:, 4] / 50}
    lams = LAMS * (5 if design is WIDE else 1)
    result = jaxreg.leave_one_out(
        jaxreg.elastic_net, design, response, lams, error=lambda y, link: link, **options
    )
    for i, fit in enumerate(result.path):
        link = np.asarray(fit.predict(design, offset=options["offset"]))
        mean = {"squared": link, "logistic": special.expit(link), "poisson": np.exp(link)}[loss]
        bend = {"squared": np.ones(N), "logistic": mean * (1 - mean), "poisson": mean}[loss]
        expected = newton_steps(design, w, fit, link, mean - response, bend, l1_ratio)
        assert_allclose(result.fold_errors[w > 0, i], expected[w > 0], atol=1e-6)
        assert_allclose(result.mean[i], np.average(expected, weights=w), atol=1e-6)


def refits(method, X, y, lam, **options):
    """Each row's link without it, at the same n·lam and scales."""
    Z = unit(X, np.ones(N))[0]

    def without(i):
        weights = 1.0 - (jnp.arange(N) == i).astype(float)
        fit = method(Z, y, lam * N / (N - 1), weights=weights, standardize=False, **options)
        return fit.predict(jnp.asarray(Z)[i][None])[0]

    return np.asarray(jax.lax.map(without, jnp.arange(REFITS)))


class Tilted(jaxreg.Penalty):
    """The elastic net, known only by its value and prox."""

    ridge: float

    def value(self, coef, lam):
        return lam * (jnp.abs(coef) + self.ridge * coef**2 / 2).sum()

    def prox(self, point, lam, step):
        shrunk = jnp.sign(point) * jnp.maximum(jnp.abs(point) - step * lam, 0)
        return shrunk / (1 + step * lam * self.ridge)


def case(name, method, response, marks=thorough, design=X, **options):
    return pytest.param(method, design, response, options, id=name, marks=marks)


@pytest.mark.parametrize(
    ("method", "design", "response", "options"),
    [
        case("lasso", jaxreg.lasso, y, slow),
        case(
            "bounded",
            jaxreg.lasso,
            y,
            design=unit(X, np.ones(N))[0],
            lower=-0.5,
            penalty_factor=np.arange(P) / 4,
        ),
        case("no intercept", jaxreg.elastic_net, y, design=X - X.mean(0), intercept=False),
        case("groups", jaxreg.group_lasso, y, groups=np.arange(P) // 2),
        case("overlapping", jaxreg.group_lasso, y, slow, groups=OVERLAPPING),
        case(
            "overlapping logistic", jaxreg.group_lasso, LABELS, groups=OVERLAPPING, loss="logistic"
        ),
        case("sup norm", jaxreg.penalized, y, penalty="sup_norm"),
        case("bridge", jaxreg.bridge, y, q=1.5),
        case("multitask", jaxreg.group_lasso, Y, multitask=True),
        case("outputs", jaxreg.lasso, Y),
        case("fused", jaxreg.fused_lasso, y),
        case("own", jaxreg.penalized, y, penalty=Tilted(2.0)),
        case("huber", jaxreg.lasso, y, loss="huber", delta=1.5),
        case("classes", jaxreg.elastic_net, CLASSES, loss="multinomial"),
        case(
            "wide classes",
            jaxreg.elastic_net,
            CLASSES,
            design=WIDE,
            loss="multinomial",
            l1_ratio=0.0,
        ),
    ],
)
def test_it_is_close_to_real_refits(method, design, response, options):
    lam = 3.0 if design is WIDE else 0.1

    def error(y, link):
        return link if link.ndim == 1 else link[:, 0] - link[:, 1]

    result = jaxreg.leave_one_out(method, design, response, lam, error=error, **options)
    real = error(y, refits(method, design, response, lam, **options))
    fitted = error(y, np.asarray(result.path.predict(design[:REFITS])))
    # A refit may cross a kink, which one step cannot follow.
    assert np.median(np.abs(result.fold_errors[:REFITS] - real) / np.abs(fitted - real)) < 0.05


@pytest.mark.parametrize("design", [X, pytest.param(WIDE, marks=thorough)], ids=["tall", "wide"])
def test_ridge_is_exact(design):
    Z, lams = unit(design, w)[0], np.array([300.0, 10.0, 0.1])
    options = {"weights": w, "standardize": False, "error": "quantile", "per_output": True}
    ours = jaxreg.leave_one_out(jaxreg.ridge, Z, Y, lams, **options)
    real = jaxreg.cross_validate(jaxreg.ridge, Z, Y, lams, folds="loo", **options)
    for name in "mean", "se", "fold_errors", "best_index", "one_se_index":
        assert_allclose(getattr(ours, name), getattr(real, name), rtol=1e-7)
    assert_allclose(ours.best.coef, real.best.coef)
    assert_allclose(ours.best.rss, real.best.rss)
    assert ours.reliable.all()
    assert "leave-one-out of each of 3 outputs" in repr(ours)


@pytest.mark.slow
def test_too_many_residuals_are_only_summed(monkeypatch):
    lams = np.array([300.0, 10.0, 0.1])
    whole = jaxreg.leave_one_out(jaxreg.ridge, X, Y, lams)
    monkeypatch.setattr("jaxreg.selection.cv.leave_one_out._MOST_RESIDUALS", 0)
    summed = jaxreg.leave_one_out(jaxreg.ridge, X, Y, lams)
    assert_allclose(summed.mean, whole.mean)
    assert_allclose(summed.mean, jaxreg.ridge_loo(X, Y, lams))
    assert np.isnan(summed.se).all()


@pytest.mark.slow
def test_a_leverage_near_one_is_flagged_and_not_chosen():
    rare = X.copy()
    rare[:, 7], spiked = (
        np.arange(N) == 5,
        y + 1.0 * (np.arange(N) == 5) - (y - SIGNAL)[5] * (np.arange(N) == 5),
    )
    with pytest.warns(UserWarning, match="unreliable.*leverage above 0.85"):
        result = jaxreg.leave_one_out(jaxreg.lasso, rare, spiked, np.array([0.9, 0.3, 0.02]))
    assert_array_equal(result.reliable, result.path.coef[:, 7] == 0)
    assert not result.reliable[2]
    assert result.best_index == 1


@pytest.mark.parametrize(
    ("method", "response", "options", "message"),
    [
        (jaxreg.pls, y, {}, "no first-order conditions"),
        pytest.param(jaxreg.mcp, y, {}, "another local minimum", marks=thorough),
        pytest.param(jaxreg.adaptive_lasso, y, {}, "learnt from every row", marks=thorough),
        pytest.param(jaxreg.lasso, y, {"loss": "quantile"}, "kink", marks=thorough),
        (lambda X, y, lam, weights: jaxreg.ridge(X, y, lam), y, {}, "your own method"),
    ],
)
def test_what_it_cannot_do_is_refused(method, response, options, message):
    with pytest.raises(ValueError, match=f"{message}.*cross_validate"):
        jaxreg.leave_one_out(method, X, response, 1, **options)


@thorough
def test_labels_settings_and_rankings():
    names, over = np.where(LABELS, "yes", "no"), {"l1_ratio": [0.2, 1.0]}
    given = jaxreg.elastic_net, X, names, LAMS
    auc = jaxreg.leave_one_out(*given, loss="logistic", over=over, error="auc")
    links = jaxreg.leave_one_out(*given, loss="logistic", l1_ratio=0.2, error=lambda y, link: link)
    events, others = (np.asarray(links.fold_errors)[k == LABELS] for k in (1, 0))
    assert_allclose(auc.mean[0], (events[:, None] > others[None]).mean((0, 1)))
    assert set(auc.best.predict(X, kind="class")) == {"yes", "no"}


@thorough
def test_a_sparse_matrix_gives_the_dense_curve():
    dense = X * (X > 3)
    curves = (
        jaxreg.leave_one_out(jaxreg.lasso, M, y, LAMS)
        for M in (dense, kept_sparse(sparse.csr_array(dense)))
    )
    assert_allclose(next(curves).mean, next(curves).mean, rtol=1e-6)


@pytest.mark.parametrize(
    "method",
    [pytest.param(jaxreg.ridge, marks=slow), pytest.param(jaxreg.elastic_net, marks=thorough)],
)
def test_it_has_derivatives_in_lam_and_the_data(method):
    @jax.jit
    def error(move):
        return jaxreg.leave_one_out(method, X + move[0] * X**2, y, 0.1 + move[1]).mean

    differences = [(error(step) - error(-step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(jax.grad(error)(np.zeros(2)), differences, rtol=1e-4)


@slow
def test_tune_descends_it():
    options = {"loss": "logistic", "l1_ratio": 0.0}
    tuned = jaxreg.tune(jaxreg.elastic_net, X, LABELS, {"lam": 1.0}, criterion="alo", **options)
    near = tuned.params["lam"] * np.array([0.8, 1, 1.25])
    curve = jaxreg.leave_one_out(jaxreg.elastic_net, X, LABELS, near, **options)
    assert curve.best_index == 1
    assert_allclose(tuned.loss, curve.mean[1], rtol=1e-6)


@thorough
def test_tune_says_when_the_leverage_has_stopped_it():
    with pytest.warns(UserWarning, match="about to become unreliable"):
        jaxreg.tune(
            jaxreg.elastic_net,
            WIDE,
            WIDE[:, :200].sum(1),
            {"lam": 1e3},
            l1_ratio=0.0,
            criterion="alo",
        )


@slow
def test_awkward_columns_units_and_weightless_rows_leave_the_curve_alone():
    weights, plain = np.where(np.arange(N) == 0, 0.0, 1.0), X * (np.arange(P) < P - 1)

    def curve(X, y, unit=1.0):
        return (
            jaxreg.leave_one_out(jaxreg.lasso, X, y * unit, LAMS * unit, weights=weights).mean
            / unit**2
        )

    wild = plain.copy()
    wild[0] = 1e200
    expected = curve(plain, y)
    for last in np.full(N, 7.0), plain[:, 0]:
        assert_allclose(curve(np.column_stack([plain[:, :-1], last]), y), expected, rtol=1e-8)
    assert_allclose(curve(plain + 1e6, y + 1e6), expected, rtol=1e-8)
    assert_allclose(curve(plain * np.geomspace(1e-8, 1e8, P), y, 1e5), expected, rtol=1e-8)
    assert_allclose(curve(wild, np.where(weights, y, 1e200)), expected, rtol=1e-8)
