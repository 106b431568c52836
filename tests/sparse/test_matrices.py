"""Reading sparse matrices and frames, and their products."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxreg
from jaxreg.inputs import design_in
from tests.sparse.cases import S, X, kept_sparse, w, y

pytestmark = pytest.mark.slow


def untidy():
    """Each value split in two, in no order, with explicit zeros and 64-bit indices."""
    rows, columns = np.nonzero(X)
    values = np.concatenate([X[rows, columns] / 2] * 2 + [[0.0]])
    rows, columns = np.concatenate([rows, rows, [3]]), np.concatenate([columns, columns, [6]])
    order = np.lexsort((np.random.default_rng(0).random(len(rows)), columns))
    starts = np.cumsum([0, *np.bincount(columns, minlength=X.shape[1])])
    return sparse.csc_array((values[order], rows[order].astype("i8"), starts.astype("i8")), X.shape)


FORMATS = [f"{f}_{k}" for f in "bsr coo csc csr dok lil".split() for k in ("matrix", "array")]  # noqa: SIM905


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_read(name):
    assert_array_equal(jaxreg.design(getattr(sparse, name)(X)).dense(), X)


def test_diagonals_and_frames_are_read():
    assert_array_equal(jaxreg.design(sparse.eye_array(4, 6, k=1)).dense(), np.eye(4, 6, 1))
    frame = pd.DataFrame(X).astype({j: pd.SparseDtype(float, 0) for j in range(3, 150)})
    frame[2] = frame[2].astype(pd.SparseDtype(float, 1.0))
    assert_array_equal(jaxreg.design(frame).dense(), X)


def test_an_untidy_matrix_is_read_and_left_as_it_was():
    matrix = untidy()
    before = copy.deepcopy(matrix)
    assert_array_equal(jaxreg.design(matrix).dense(), X)
    for part in "data", "indices", "indptr":
        assert_array_equal(getattr(matrix, part), getattr(before, part))


@jax.jit
def everything(design, coef, values):
    weights = values**2 / (values**2).sum()
    products = design.times(coef), design.transpose_times(values), design.squares(weights)
    return *products, *design.moments(weights, True)


@pytest.mark.parametrize("strategy", ["cpu", "accelerator"])
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0, 1))
def test_products_and_moments_are_numpys(strategy, seed, share):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(150, 6)) * (rng.random((150, 6)) < share * rng.random(6) * 2)
    coef, values = rng.normal(size=6).round(), rng.normal(size=150)
    weights = values**2 / (values**2).sum()
    mean = weights @ dense
    right = dense @ coef, values @ dense, weights @ dense**2, mean, weights @ (dense - mean) ** 2
    with jaxreg.strategy(strategy):
        found = everything(jaxreg.design(sparse.csr_array(dense)), coef, values)
    for ours, theirs in zip(found, right, strict=True):
        assert_allclose(ours, theirs, atol=1e-13)


def test_no_sum_degrades_over_half_a_million_float32_rows():
    dense = np.ones((500_000, 2), np.float32)
    dense[::3, 1] = dense[1::3, 1] = 0
    ones = jnp.ones(len(dense), jnp.float32)
    found = everything(jaxreg.design(sparse.csc_array(dense)), ones[:2], ones / 7)
    assert_allclose(found[1], dense.sum(0, float) / 7, rtol=1e-6)
    assert_allclose(found[3], [1, 1 / 3], rtol=1e-5)
    assert_allclose(found[4], [0, 2 / 9], rtol=1e-5)


def test_a_column_is_constant_on_the_rows_that_count():
    counted = (X[:, 20] != 0) / np.count_nonzero(X[:, 20])
    mean, square = kept_sparse(sparse.csr_array(0.1 * (X != 0))).moments(jnp.asarray(counted), True)
    assert (mean[20], square[20]) == (0.1, 0)


def test_a_few_full_columns_do_not_pad_the_rest():
    matrix = sparse.hstack([np.ones((5000, 3)), sparse.eye_array(5000, 40_000)])
    assert jaxreg.design(matrix).values.size < 1.3 * matrix.nnz


def test_nearby_counts_of_non_zeros_share_their_shapes():
    counts = range(50_000, 55_000, 250)
    designs = (jaxreg.design(sparse.eye_array(60_000, k=60_000 - count)) for count in counts)
    assert len({str(jax.tree.map(np.shape, vars(design))) for design in designs}) <= 2


def test_only_a_large_and_mostly_empty_matrix_stays_sparse():
    assert design_in(sparse.csr_array(X)) is None
    assert design_in(sparse.csr_array(np.ones((2100, 2100)))) is None
    assert design_in(sparse.eye_array(2100)).by_products


def test_a_missing_value_is_named():
    matrix = sparse.eye_array(2100, format="lil")
    matrix[17, 1200] = np.nan
    fit = jaxreg.Fit(jnp.zeros(2100), *[jnp.zeros(())] * 7)
    for call in jaxreg.design, fit.predict:
        with pytest.raises(ValueError, match="NaN or a missing value in column 1200, row 17"):
            call(matrix)
    bad = jax.tree.map(lambda a: a.at[0].set(np.inf) if a is S.values else a, S)
    with pytest.raises(ValueError, match="infinity in column 0, row 0"):
        jaxreg.lasso(bad, y, np.array([0.5, 0.1, 0.03]), weights=w)


@pytest.mark.parametrize("method", [jaxreg.pcr, jaxreg.fused_lasso, jaxreg.ridge_loo])
def test_a_method_that_needs_it_dense_names_those_that_do_not(method):
    with pytest.raises(ValueError, match=r"800 GB.*lasso.*ridge, ols, pls and forward_stepwise"):
        method(sparse.coo_array((10**6, 10**5)), np.zeros(10**6))


def test_a_dense_array_is_no_design():
    with pytest.raises(TypeError, match="needs no converting"):
        jaxreg.design(X)


@pytest.mark.parametrize("drop_first", [False, True])
def test_sparse_dummies_are_the_dense_ones(drop_first):
    columns = {"town": list("bacbad"), "age": [3.0, 0, 2, 5, 1, 1], "kind": list("xyxyxx")}
    frame = pd.DataFrame(columns, index=list("uvwxyz"))
    dense = jaxreg.dummies(frame, drop_first=drop_first)
    coded = jaxreg.dummies(frame, drop_first=drop_first, sparse=True)
    assert (list(coded.X), coded.groups) == (list(dense.X), dense.groups)
    assert coded.X.index.equals(frame.index)
    assert_array_equal(jaxreg.design(coded.X).dense(), dense.X)
    new = frame.assign(town=list("bzzbad"))
    assert_array_equal(coded.encode(new, unseen="zero"), dense.encode(new, unseen="zero"))
    from_polars = jaxreg.dummies(pl.DataFrame(columns), drop_first=drop_first, sparse=True)
    assert_array_equal(from_polars.X.toarray(), dense.X)
