"""Labels, offsets and kinds of prediction, and what is said when they are wrong."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

import jaxreg
from jaxreg import Status
from tests.contract.harness import quick_jit
from tests.losses.cases import CLASSES, COUNTS, LABELS, LINK, OFFSET, TIMES, X

TEXT = np.where(LABELS > 0, "yes", "no")
KINDS = np.array(list("abcd"))[CLASSES]


def logistic(y, **options):
    return jaxreg.lasso(X, y, 0.02, loss="logistic", **options)


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (LABELS, [0, 1]),
        (TEXT, ["no", "yes"]),
        (TEXT.tolist(), ["no", "yes"]),
        (pd.Series(pd.Categorical(TEXT, ["yes", "no"])), ["no", "yes"]),
        (pd.Series(TEXT, dtype="string"), ["no", "yes"]),
        (LABELS > 0, [False, True]),
        (2 * LABELS - 1, [-1, 1]),
        (LABELS.astype(int) + 2**30, [2**30, 2**30 + 1]),
    ],
)
def test_any_two_labels_give_one_fit_and_come_back(y, classes):
    fit = pickle.loads(pickle.dumps(logistic(y)))
    link = X @ np.asarray(logistic(LABELS).coef) + float(logistic(LABELS).intercept)
    assert fit.classes.tolist() == classes
    assert_allclose(fit.predict(X), link, atol=1e-12)
    assert_allclose(fit.predict(X, kind="response"), expit(link), atol=1e-12)
    assert_array_equal(fit.predict(X, kind="class"), np.array(classes)[1 * (link > 0)])


@pytest.mark.slow
def test_traced_labels_are_coded_for_each_problem():
    ys = np.stack([LABELS, 2 * LABELS - 1, LABELS + 1, 1.0 * CLASSES])
    fits = quick_jit(jax.vmap(logistic))(ys)
    assert fits.status.tolist() == [0, 0, 0, Status.INVALID]
    assert_allclose(fits.coef[:3], [logistic(LABELS).coef] * 3, atol=1e-9)
    codes = logistic(LABELS).predict(X, kind="class")
    assert_array_equal(fits[:3].predict(X, kind="class"), [codes, 2 * codes - 1, codes + 1])
    assert fits[1].classes.tolist() == [-1, 1]


@pytest.mark.slow
def test_several_classes_are_symmetric_and_named():
    path = jaxreg.lasso(X, KINDS, [0.1, 0.01], loss="multinomial")
    link = np.asarray(path.predict(X))
    assert path.coef.shape == (2, 6, 4)
    assert path.classes.tolist() == list("abcd")
    assert_allclose(path.intercept.sum(1), 0, atol=1e-12)
    assert_allclose(np.median(path.coef, axis=2), 0, atol=1e-12)
    assert_allclose(path.predict(X, kind="response"), softmax(link, 2))
    assert_array_equal(path.predict(X, kind="class"), path.classes[link.argmax(2)])
    shares = jaxreg.lasso(X, pd.get_dummies(KINDS), [0.1, 0.01], loss="multinomial")
    assert_allclose(shares.coef, path.coef, atol=1e-12)
    assert shares.classes.tolist() == list("abcd")


@pytest.mark.slow
def test_an_offset_is_asked_for_and_added():
    fit = jaxreg.lasso(X, LINK, 0.1, offset=OFFSET)
    assert_allclose(fit.coef, jaxreg.lasso(X, LINK - OFFSET, 0.1).coef, atol=1e-12)
    assert_allclose(fit.predict(X, offset=OFFSET), X @ fit.coef + fit.intercept + OFFSET)
    with pytest.raises(TypeError, match="made with an offset"):
        fit.predict(X)
    with pytest.raises(ValueError, match=r"shape \(3,\), not \(60,\)"):
        fit.predict(X[:3], offset=OFFSET)
    with pytest.raises(ValueError, match="needs a loss for classes"):
        fit.predict(X, kind="class", offset=0)


def with_value(values, row, value):
    values = np.array(values, object if value is None else None)
    values[row] = value
    return values


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (KINDS, {"loss": "logistic"}, "has 4 values.*multinomial"),
        (np.full(60, "yes"), {"loss": "logistic"}, "only one class, 'yes'"),
        (with_value(TEXT, 7, None), {"loss": "logistic"}, "no label in row 7"),
        (LINK, {"loss": "multinomial"}, "holds fractions"),
        (2 * np.eye(4)[CLASSES], {"loss": "multinomial"}, "sum to 1.*row 0"),
        (COUNTS, {"loss": "gamma"}, "above 0.*tweedie"),
        (COUNTS, {"loss": "tweedie", "power": 2}, r"power must be a number in \(1, 2\)"),
        (COUNTS, {"loss": "poisson", "power": 1.5}, "goes with loss='tweedie'"),
        (COUNTS, {"loss": "poisson", "offset": with_value(OFFSET, 6, -np.inf)}, "row 6.*exposure"),
        (COUNTS, {"loss": "poisson", "offset": OFFSET[1:]}, "each of the 60 rows"),
        (COUNTS, {"loss": "binomial"}, "called 'logistic'"),
        (COUNTS, {"loss": "cox"}, "columns time and event"),
        (TIMES * [1, 0], {"loss": "cox"}, "no events"),
        (TIMES + 1, {"loss": "cox"}, "event of 0 or 1"),
        (TIMES[:, [0, 0, 1]], {"loss": "cox"}, "start before a stop"),
        (TIMES, {"loss": "cox", "ties": "exact"}, "'efron', 'breslow'"),
        (LINK, {"n_lam": 0}, "n_lam must be at least 1"),
        (LINK, {"lam_min_ratio": 2}, "lam_min_ratio must be"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxreg.lasso(X, y, **options)


def test_rows_are_matched_by_index():
    frame, shuffled = pd.DataFrame(X), np.arange(60)[::-1]
    with pytest.raises(ValueError, match="X and y have different indexes"):
        jaxreg.lasso(frame, pd.Series(TEXT, shuffled), loss="logistic")
    with pytest.raises(ValueError, match="X and offset have different indexes"):
        jaxreg.lasso(frame, LINK, offset=pd.Series(OFFSET, shuffled))


def test_validation_rows_may_not_bring_a_new_label():
    with pytest.raises(ValueError, match="label 'maybe', which the fit has not seen"):
        jaxreg.tune(
            jaxreg.lasso,
            X,
            TEXT,
            {"lam": 0.1},
            loss="logistic",
            validation=(X[:2], ["no", "maybe"]),
        )


def test_stratified_folds_balance_the_classes_and_a_missing_class_is_named():
    def shares(y, prediction):
        return y[:, 3]

    cv = jaxreg.cross_validate(
        jaxreg.lasso,
        X,
        KINDS,
        [0.1, 0.01],
        loss="multinomial",
        folds=5,
        stratify=True,
        error=shares,
    )
    assert np.ptp(np.asarray(cv.fold_errors) * 12) <= 1 + 1e-9
    assert cv.best.classes.tolist() == list("abcd")
    rare = np.where((KINDS == "d") & (np.arange(60) != np.argmax(KINDS == "d")), "c", KINDS)
    with pytest.warns(jaxreg.ConvergenceWarning, match="trains on no rows of the class 'd'"):
        cv = jaxreg.cross_validate(jaxreg.lasso, X, rare, [0.1, 0.01], loss="multinomial", folds=5)
    assert np.isfinite(cv.mean).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (TEXT, {"loss": "logistic"}),
        pytest.param(TIMES, {"loss": "cox", "strata": TEXT}, marks=pytest.mark.thorough),
    ],
)
def test_the_offset_follows_its_row_into_folds_tuning_and_resamples(y, options):
    options = {**options, "offset": 3 * OFFSET}
    cv = jaxreg.cross_validate(jaxreg.lasso, X, y, [0.1, 0.02], folds=5, **options)
    batch = jaxreg.cross_validate(jaxreg.lasso, X, y, [0.1, 0.02], folds=5, batch_size=5, **options)
    assert_allclose(batch.fold_errors, cv.fold_errors, rtol=1e-6)
    tuned = jaxreg.tune(jaxreg.lasso, X, y, {"lam": 0.02}, **options)
    assert tuned.history[0] == pytest.approx(float(cv.mean[1]), rel=1e-6)
    assert tuned.loss <= cv.mean.min() + 1e-9
    draws = jaxreg.studies.bootstrap(
        jaxreg.lasso, X, y, 0.05, key=jax.random.key(0), replicates=20, **options
    )
    assert draws.draws.has_offset
    assert 0.5 < draws.out_of_bag_error / cv.mean[0] < 2 or options["loss"] == "cox"
    assert np.isfinite(draws.out_of_bag_error)
