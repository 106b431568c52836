import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import compress, cross_validate
from tests.datasets import TALL, WIDE, simulate
from tests.selection.helpers import LABELS, RIDGE_GRID, compilations, small_ridge

MANY = (9000, 8)


def assert_same_moments(small, X, y, weights=None, rtol=1e-12):
    """Compares in extended precision, relative to each column's spread."""

    def moments(X, y, w):
        Z = np.column_stack([X, y]).astype(np.longdouble)
        w = np.ones(len(Z), Z.dtype) if w is None else np.asarray(w).astype(Z.dtype)
        origin = Z[w.argmax()]
        shift = w @ (Z - origin) / w.sum()
        centred = Z - origin - shift
        return w.sum(), origin + shift, (centred.T * w) @ centred / w.sum()

    (n, mean, covariance), got = moments(X, y, weights), moments(*small[:3])
    scale = np.sqrt(np.diag(covariance))
    assert np.all(np.asarray(small.weights) >= 0)
    assert abs(got[0] - n) <= rtol * n
    assert np.all(abs(got[1] - mean) <= rtol * (scale + abs(mean)))
    assert np.all(abs(got[2] - covariance) <= rtol * np.outer(scale, scale))


def batches(X, y, *more, size=700):
    return (tuple(a[i : i + size] for a in (X, y, *more)) for i in range(0, len(X), size))


def uneven_weights(n):
    return 10 ** np.random.default_rng(1).uniform(-3, 3, n) * (np.arange(n) % 7 > 0)


@pytest.mark.parametrize("shape", [TALL, MANY])
def test_keeps_weighted_moments_in_wild_units(shape):
    X, y = simulate(shape)
    X, w = X * [1e-8, 1e8, 1, 1, 1, 1, 1, 1] + [0, 0, 1e9, 0, 0, 0, 0, 0], uneven_weights(len(X))
    small = compress(X, y, w)
    assert small.X.shape == (19, 8)
    assert_same_moments(small, X, y, w)
    assert_same_moments(compress(batches(X, y, w)), X, y, w)


def test_several_outputs_keep_their_shape():
    X, y = simulate()
    Y = np.column_stack([y, X[:, 0] * y])
    small = compress(X, Y)
    assert small.y.shape == (21, 2)
    assert_same_moments(small, X, Y)


def test_data_that_is_already_small_is_returned():
    X, y = simulate(WIDE)
    small = compress(X, y)
    assert_array_equal(small.X, X)
    assert_array_equal(small.weights, np.ones(len(X)))


def test_joined_results_merge():
    X, y = simulate(MANY)
    parts = [compress(batches(X[rows], y[rows])) for rows in np.split(np.arange(len(X)), [50])]
    assert_same_moments(compress(*map(np.concatenate, zip(*parts, strict=True))), X, y)
    assert_same_moments(compress(parts), X, y)


@pytest.mark.slow
def test_constant_and_dependent_columns_stay_so():
    X, y = simulate(MANY)
    X[:, 0] = 0.1
    X[:, 1], X[:, 2] = 1e9 + np.round(X[:, 1] * 9), np.round(X[:, 2] * 9)
    X[:, 3], X[:, 4] = X[:, 1] + X[:, 2], -X[:, 5]
    direct = jaxreg.ols(X, y)
    for small in compress(X, y), compress(batches(X, y)):
        assert np.all(small.X[:, 0] == 0.1)
        fit = jaxreg.ols(small.X, small.y, weights=small.weights)
        assert fit.df == direct.df == 5
        assert_allclose(fit.coef, direct.coef, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_keeps_the_accuracy_that_cross_products_would_lose():
    x = np.linspace(10, 11, TALL[0])
    X = np.column_stack([x**k for k in range(1, 5)] + [np.zeros_like(x)] * 4)
    small = compress(X, X.sum(1))
    fit = jaxreg.ols(small.X, small.y, weights=small.weights)
    assert_allclose(fit.coef[:4], 1, rtol=1e-5)


def test_float32_does_not_degrade_with_the_rows():
    X, y = (a.astype(np.float32) for a in simulate((500_000, 2)))
    for small in compress(X, y), compress(batches(X, y, size=50_000)):
        assert small.X.dtype == small.weights.dtype == np.float32
        assert_same_moments(small, X, y, rtol=3e-6)


@pytest.mark.parametrize("rows", [40, 39])
def test_shards_give_the_same_moments(rows):
    X, y = (a[:rows] for a in simulate())
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    assert_same_moments(compress(X, y, mesh=mesh), X, y)
    if rows % 4 == 0:
        shards = jax.device_put(X, NamedSharding(mesh, PartitionSpec("a")))
        assert_same_moments(compress(shards, y), X, y)
        blocks = compress(shards, y, folds=LABELS)
        last = jax.tree.map(lambda part: part[-19:], blocks)
        assert_same_moments(last, X[LABELS == 3], y[LABELS == 3])


def test_one_bad_problem_under_vmap_spoils_only_itself():
    X, y = simulate()
    small = jax.jit(jax.vmap(lambda y: compress(X, y)))(jnp.stack([y, y * np.nan]))
    assert_same_moments(jax.tree.map(lambda part: part[0], small), X, y)
    assert np.isnan(small.y[1]).all()
    with pytest.raises(NotImplementedError, match="compress has no derivative"):
        jax.grad(lambda y: compress(X, y).y.sum())(y)


def test_cross_validation_from_blocks_equals_that_from_rows():
    X, y = simulate()
    w = uneven_weights(len(X))
    direct = cross_validate(small_ridge, X, y, RIDGE_GRID, folds=4, weights=w)
    cv = cross_validate(small_ridge, param=RIDGE_GRID, **compress(X, y, w, folds=4)._asdict())
    assert_allclose(cv.fold_errors, direct.fold_errors, rtol=1e-9)
    assert_allclose(cv.se, direct.se, rtol=1e-9)


@pytest.mark.slow
def test_a_streamed_cross_validated_lasso_equals_the_direct_one():
    X, y = simulate(MANY, noise=8)
    X[:, 1] += 1e9
    labels = np.array(list("abcd"))[np.arange(len(X)) * 7 % 4]
    blocks = compress(batches(X, y, np.ones(len(X)), labels))
    assert blocks.X.shape == (4 * 19, 8)
    cv = cross_validate(jaxreg.lasso, **blocks._asdict())
    direct = cross_validate(jaxreg.lasso, X, y, folds=labels)
    assert_allclose(cv.param, direct.param, rtol=1e-7)
    assert_allclose(cv.fold_errors, direct.fold_errors, rtol=1e-7)
    assert_allclose(cv.path.coef, direct.path.coef, atol=1e-7)
    assert (cv.best_index, cv.one_se_index) == (direct.best_index, direct.one_se_index)


def test_a_count_deals_streamed_rows_evenly_and_the_key_matters():
    X, y = simulate(MANY)
    blocks = compress(batches(X, y, size=701), folds=4)
    assert_allclose(np.bincount(blocks.folds, blocks.weights), len(X) / 4)
    assert_same_moments(blocks, X, y)
    other = compress(batches(X, y, size=701), folds=4, key=jax.random.key(1))
    assert not np.allclose(other.X, blocks.X)


def test_batches_of_new_lengths_do_not_recompile():
    X, y = simulate(MANY)
    compress(batches(X, y))
    with compilations() as seen:
        small = compress([(X[:0], y[:0]), (X[:9], y[:9], np.zeros(9)), *batches(X, y, size=1234)])
    assert not seen
    assert_same_moments(small, X, y)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_keep_their_names_and_are_matched_by_them(library):
    X, y = simulate()
    names = list("abcdefgh")
    frame = library.DataFrame(dict(zip(names, X.T, strict=True)))
    stream = [(frame[:25], y[:25]), (frame[25:][names[::-1]], y[25:])]
    for small in compress(frame, y), compress(stream):
        assert isinstance(small.X, library.DataFrame)
        assert list(small.X.columns) == names
        assert_same_moments(small, X, y)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X.assign(c=np.nan), y), "NaN .* column 'c', row 0"),
        (lambda X, y: (X, y * np.inf), "y has infinity"),
        (lambda X, y: (X.rename(columns={"a": "z"}), y), r"differ in \['a', 'z'\]"),
        (lambda X, y: (X.to_numpy(), y), "in every batch or in none"),
        (lambda X, y: (X, y[1:]), "y must have shape"),
        (lambda X, y: (X, np.c_[y, y]), "a row of y has shape"),
        (lambda X, y: (X, y, -np.ones(40)), "must not be negative"),
        (lambda X, y: (X, y, None, LABELS), "labels must come with every batch"),
        (lambda X, y: X, r"must be \(X, y\)"),
    ],
)
def test_a_bad_batch_is_refused_by_its_number(spoil, message):
    X, y = simulate()
    X = pd.DataFrame(X, columns=list("abcdefgh"))
    with pytest.raises((ValueError, TypeError), match=f"batch 2 .*{message}"):
        compress([(X, y), (X, y), spoil(X, y)])


def test_other_bad_input_is_explained():
    X, y = simulate()
    for call, message in [
        (lambda: compress([(X, y), (X[:, 1:], y)]), "batch 1 .* 7 columns"),
        (lambda: compress(X), "y is missing"),
        (lambda: compress(iter([])), "no rows"),
        (lambda: compress([(X[:3], y[:3])], folds=4), "only 3 rows"),
        (lambda: compress([(X, y)], folds=LABELS), "must be a count"),
        (lambda: compress(X, y, folds="loo"), "exactly once"),
        (lambda: compress(X, y, np.zeros(40)), "all zero"),
        (lambda: compress(X, y, -np.ones(40)), "not be negative"),
        (lambda: compress(X, np.where(np.arange(40) == 5, np.nan, y)), "row 5"),
        (lambda: compress([(np.ones((1, 50_000)), y[:1])]), "fit directly"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
