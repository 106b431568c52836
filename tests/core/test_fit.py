import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxreg.core.fit import load_new_rows
from tests.core.toy import toy
from tests.datasets import simulate

X, y = simulate()
NAMES = ["<b>a</b>", *"bcdefgh"]
FRAME = pd.DataFrame(X, columns=NAMES)


@pytest.fixture(scope="module")
def path():
    return toy(FRAME, y)


@pytest.fixture(scope="module")
def outputs():
    return toy(FRAME, np.stack([y, y**2], axis=1))


@pytest.fixture(scope="module")
def batch(path):
    return jax.tree.map(lambda leaf: np.stack([leaf, leaf[::-1]]), path)


def test_predictions_have_the_path_axis_first(path, outputs, batch):
    expected = np.asarray(path.coef) @ X.T + np.asarray(path.intercept)[:, None]
    assert_allclose(path.predict(X), expected)
    assert_allclose(path.predict(X[3]), expected[:, 3])
    assert_allclose(path[2].predict(X), expected[2])
    assert_allclose(batch.predict(X)[1], expected[::-1])
    assert_allclose(outputs.predict(X)[..., 0], expected)
    assert_allclose(outputs[2].predict(X[3])[0], expected[2, 3])


def test_frames_are_matched_by_name(path):
    shuffled = FRAME[NAMES[::-1]].assign(note="not a number")
    expected = path.predict(X)
    assert_array_equal(path.predict(shuffled), expected)
    assert_array_equal(path.predict(pl.DataFrame(X, schema=NAMES)[NAMES[::-1]]), expected)
    assert_allclose(path.predict(shuffled.iloc[3]), expected[:, 3])


def test_predict_on_a_frame_that_is_not_yet_coded_names_the_remedy():
    with pytest.raises(ValueError, match=r"\.encode"):
        load_new_rows(pd.DataFrame({"town": ["a"]}), ("town=a", "town=b"), 2)


def test_predict_refuses_what_it_cannot_match(path):
    with pytest.raises(ValueError, match=r"lacks the columns \['c'\]"):
        path.predict(FRAME.rename(columns={"c": "C"}))
    with pytest.raises(ValueError, match="8 columns, but has shape"):
        path.predict(X[:, 1:])
    with pytest.raises(ValueError, match=r"NaN .* column 'c', row 0"):
        path.predict(FRAME.assign(c=np.nan))


def test_large_integers_do_not_wrap_around_in_predict(path):
    fit = jax.tree.map(lambda leaf: np.asarray(leaf[0], np.float32), path)
    milliseconds = np.full((1, 8), 1_700_000_000_000)
    with jax.enable_x64(False):
        assert_allclose(fit.predict(milliseconds), 1.7e12 * fit.coef.sum(), rtol=1e-5)


@pytest.mark.parametrize("index", [3, -1, slice(2, 8, 2), [4, 0, 1], np.arange(20) < 3])
def test_indexing_selects_models(path, index):
    chosen = path[index]
    assert_array_equal(chosen.coef, np.asarray(path.coef)[index])
    assert_array_equal(chosen.details["twice"], 2 * np.asarray(path.param)[index])
    assert chosen.names == path.names


def test_an_index_never_reaches_the_coefficients(path, batch):
    assert_array_equal(batch[..., 0].coef, batch.coef[:, 0])
    assert_array_equal(batch[1, 0].coef, path.coef[-1])
    for index in 20, -21, (0, 0), jnp.asarray(20):
        with pytest.raises(IndexError):
            path[index]
    with pytest.raises(TypeError, match="one model"):
        path[0][0]


def test_a_traced_index_selects_a_model(path):
    best = jax.jit(lambda path: path[jnp.argmin(path.rss)])(path)
    assert_array_equal(best.coef, path.coef[-1])


def test_a_path_is_an_immutable_sequence_that_pickles(path):
    copy = pickle.loads(pickle.dumps(path))
    assert len(copy) == 20
    assert [float(model.param) for model in copy] == path.param.tolist()
    assert repr(copy) == repr(path)
    with pytest.raises(dataclasses.FrozenInstanceError):
        path.coef = 0


def test_repr_is_a_short_table(path, outputs, batch):
    assert repr(path).startswith("toy: 20 models, all solved")
    assert repr(batch).startswith("toy: 2 x 20 models")
    assert repr(path[0]).startswith("toy: lam=100, df=8")
    assert repr(path[0]).splitlines()[4].split() == ["b", f"{path.coef[0, 1]:.4g}"]
    assert repr(outputs[0]).splitlines()[1].split() == ["y0", "y1"]
    for fit in path, outputs, batch:
        lines = repr(fit).splitlines()
        assert len(lines) <= 14
        assert max(map(len, lines)) <= 110


def test_long_or_broken_names_do_not_break_the_table(path):
    fit = dataclasses.replace(path[0], names=("two\nlines", "x" * 500, *NAMES[2:]))
    lines = repr(fit).splitlines()
    assert len(lines) == 11
    assert max(map(len, lines)) < 80


def test_a_fit_without_values_still_has_a_repr(path):
    assert repr(jax.eval_shape(lambda: path)) == "Fit(<abstract>)"


def test_html_escapes_column_names(path):
    for fit in path, path[0]:
        assert "&lt;b&gt;a&lt;/b&gt;" in fit._repr_html_()
        assert NAMES[0] not in fit._repr_html_()


def test_to_frame_holds_every_value(path, outputs):
    assert_array_equal(path.to_frame()[NAMES], path.coef)
    assert_array_equal(path[0].to_frame().loc[NAMES, "coef"], path.coef[0])
    assert_array_equal(outputs.to_frame()["c:y1"], outputs.coef[:, 2, 1])
