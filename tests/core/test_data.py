import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import jaxreg
from jaxreg.inputs import data
from jaxreg.inputs.data import load_data
from jaxreg.runtime import as_dtype
from tests.core.toy import toy
from tests.datasets import simulate

X, y = (np.round(3 * array) for array in simulate())
NAMES = list("abcdefgh")
FRAME = pd.DataFrame(X, columns=NAMES)
POLARS = pl.DataFrame(X, schema=NAMES)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def with_value(array, index, value):
    array = array.astype(type(value))
    array[index] = value
    return array


CONTAINERS = {
    "integers": lambda: (X.astype(np.int32), y.astype(np.int64)),
    "lists": lambda: (X.tolist(), tuple(y)),
    "read-only": lambda: (read_only(X), read_only(y)),
    "fortran": lambda: (np.asfortranarray(X), np.repeat(y, 2)[::2]),
    "big-endian": lambda: (X.astype(">f8"), y.astype(">f8")),
    "objects": lambda: (X.astype(object), y.astype(object)),
    "masked": lambda: (np.ma.masked_invalid(X), y),
    "jax": lambda: (jnp.asarray(X), jnp.asarray(y)),
    "sparse matrix": lambda: (sparse.csr_matrix(X), y),
    "sparse array": lambda: (sparse.coo_array(X), y),
    "pandas": lambda: (FRAME, pd.Series(y)),
    "pandas, mixed": lambda: (FRAME.astype({"a": int, "b": "Int64", "c": "Float32"}), y),
    "pandas, sparse": lambda: (FRAME.astype(pd.SparseDtype(float, 0)), y),
    "polars": lambda: (POLARS, pl.Series(y)),
    "polars, mixed": lambda: (POLARS.cast({"a": pl.Int8, "b": pl.Decimal(9, 2)}), y),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_fit_of_dense_floats(kind):
    fit = toy(*CONTAINERS[kind](), 0.1)
    assert_array_equal(fit.coef, toy(X, y, 0.1).coef)
    assert fit.names == (tuple(NAMES) if kind.startswith(("pandas", "polars")) else None)


def test_booleans_count_as_zero_and_one():
    fit = toy(X > 0, y > 0, 0.1, weights=y != 1)
    assert_array_equal(
        fit.coef, toy(1.0 * (X > 0), 1.0 * (y > 0), 0.1, weights=1.0 * (y != 1)).coef
    )


BAD_VALUES = {
    "X has NaN or a missing value in column 2, row 5": lambda: {"X": with_value(X, (5, 2), np.nan)},
    "X has infinity in column 'c', row 5": lambda: {
        "X": pd.DataFrame(with_value(X, (5, 2), -np.inf), columns=NAMES)
    },
    "missing value in column 'b', row 3": lambda: {
        "X": FRAME.assign(b=FRAME.b.astype("Int64").mask(FRAME.index == 3))
    },
    "missing value in column 'b', row 4": lambda: {
        "X": FRAME.assign(b=(FRAME.b > 0).astype("boolean").mask(FRAME.index == 4))
    },
    "missing value in column 'h', row 0": lambda: {
        "X": POLARS.with_columns(h=pl.Series([None] + [True] * 39))
    },
    "missing value in column 0, row 0": lambda: {"X": np.ma.masked_equal(X, X[0, 0])},
    "y has NaN or a missing value in row 1": lambda: {"y": [0, pd.NA, *y[2:]]},
    "y has NaN or a missing value in row 2": lambda: {"y": [0, 0, None, *y[3:]]},
    "y has infinity in row 7": lambda: {"y": with_value(y, 7, np.inf)},
    "weights must not be negative, but row 9": lambda: {"weights": with_value(y**2, 9, -1.0)},
    "weights has NaN": lambda: {"weights": with_value(y**2, 9, np.nan)},
    "weights are all zero": lambda: {"weights": 0 * y},
    "sum of weights is beyond": lambda: {"weights": np.full(40, 1e308)},
    r"X\[:, None\]": lambda: {"X": X[:, 0]},
    r"X\.to_frame\(\)": lambda: {"X": FRAME["a"]},
    "Batch with jax.vmap": lambda: {"X": X[None]},
    "X has no rows": lambda: {"X": X[:0], "y": y[:0]},
    "X has no columns": lambda: {"X": POLARS.to_numpy()[:, :0]},
    "y must have shape .* 40 rows": lambda: {"y": y[1:]},
    "weights must have shape": lambda: {"weights": np.ones((40, 1))},
    "X is not a rectangular array": lambda: {"X": [[1, 2], [3]]},
    "two columns named 'a'": lambda: {"X": FRAME.rename(columns={"b": "a"})},
    "X and y have different indexes": lambda: {"X": FRAME, "y": pd.Series(y)[::-1]},
    "y and weights have different indexes": lambda: {
        "y": pd.Series(y),
        "weights": pd.Series(y**2)[::-1],
    },
    "sparse matrix X would be 1,000,000 x 100,000 and take 800 GB": lambda: {
        "X": sparse.coo_array((10**6, 10**5))
    },
}
BAD_TYPES = {
    "X column 'd' .* text such as 'red'.*dummies": lambda: {"X": FRAME.assign(d="red")},
    "X column 'd' .* text such as '1'": lambda: {"X": POLARS.with_columns(d=pl.lit("1"))},
    "X column 'e' is categorical": lambda: {"X": FRAME.astype({"e": "category"})},
    "X column 'f' holds dates": lambda: {"X": FRAME.assign(f=pd.Timestamp("2020-01-01"))},
    "X column 'g' holds dates": lambda: {"X": FRAME.assign(g=pd.Timestamp(0, tz="UTC"))},
    "Pass its member .X": lambda: {"X": jaxreg.dummies(FRAME)},
    r"weights must hold real numbers, but is 'a'\.$": lambda: {"weights": "a"},
    "X is a lazy frame": lambda: {"X": POLARS.lazy()},
    "X must hold real numbers.*complex": lambda: {"X": X + 0j},
    "y must hold real numbers, but holds text": lambda: {"y": ["yes"] * 40},
    "y must hold real numbers, but is None": lambda: {"y": None},
}


@pytest.mark.parametrize("message", [*BAD_VALUES, *BAD_TYPES])
def test_bad_input_is_named(message):
    arguments = {"X": X, "y": y} | (BAD_VALUES | BAD_TYPES)[message]()
    with pytest.raises(ValueError if message in BAD_VALUES else TypeError, match=message):
        toy(**arguments, lam=0.1)


def test_nan_in_a_row_without_weight_is_still_refused():
    with pytest.raises(ValueError, match="row 0"):
        toy(with_value(X, 0, np.nan), y, 0.1, weights=np.arange(40))


@pytest.mark.parametrize(
    ("x_type", "y_type", "expected"),
    [
        (np.float32, np.float32, np.float32),
        (np.float32, np.float64, np.float64),
        (np.float32, np.int64, np.float32),
        (np.float16, jnp.bfloat16, np.float32),
        (bool, np.int8, np.float64),
    ],
)
def test_the_widest_float_type_wins(x_type, y_type, expected):
    loaded, _ = load_data(X.astype(x_type), y.astype(y_type), np.ones(40))
    assert [array.dtype for array in loaded] == [expected] * 3


def test_large_integers_are_not_rounded_to_float32():
    seconds = 1_700_000_000 + np.arange(40)
    loaded, _ = load_data(FRAME.astype(np.float32).assign(a=seconds), y.astype(np.float32))
    assert_array_equal(loaded.X[:, 0], seconds)


def test_cutting_float64_warns_once_and_says_how_to_stop_it():
    data._warn_once_of_float32.cache_clear()
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load_data(X.astype(np.float32), y.astype(int))
        assert not caught
        assert load_data(X, y)[0].X.dtype == load_data(X, y)[0].y.dtype == np.float32
    assert [warning.category for warning in caught] == [jaxreg.PrecisionWarning]
    assert "jax_enable_x64" in str(caught[0].message)


def test_a_large_array_is_laid_out_for_jax_without_changing_it():
    array = np.asfortranarray(simulate((20_000, 8))[0])
    aligned = as_dtype(array, np.float64)
    assert_array_equal(aligned, array)
    assert aligned.flags.c_contiguous
    assert aligned.ctypes.data % 64 == 0
    assert as_dtype(aligned, np.float64) is aligned


def test_a_column_that_float32_would_blur_is_named_even_after_the_first_warning():
    data._warn_once_of_float32.cache_clear()
    seconds = 1_700_000_000 + np.arange(40)
    harmless = FRAME.assign(a=1e9, b=np.arange(40) == 1)
    harmless = harmless.assign(c=1 + 2e-16 * (np.arange(40) % 2), d=1e9 + 1e6 * np.arange(40))
    with jax.enable_x64(False):
        with pytest.warns(jaxreg.PrecisionWarning, match=r"pass float32 data\.$"):
            load_data(harmless, y)
        with pytest.warns(jaxreg.PrecisionWarning, match="X column 'e' varies too little"):
            load_data(harmless.assign(e=seconds), y)
        with pytest.warns(jaxreg.PrecisionWarning, match="y varies too little"):
            load_data(X, seconds)
