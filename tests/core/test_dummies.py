import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxreg
from jaxreg.inputs.arrays import as_array
from tests.datasets import data_file

COLUMNS = {"age": [31.0, 45, 27, 50], "town": ["b", "a", "c", "b"], "grade": [3, 1, 3, 1]}
libraries = pytest.mark.parametrize("frame_of", [pd.DataFrame, pl.DataFrame])


@libraries
@pytest.mark.parametrize("drop_first", [False, True])
def test_matches_pandas(frame_of, drop_first):
    coded = jaxreg.dummies(frame_of(COLUMNS), "grade", drop_first=drop_first)
    expected = pd.get_dummies(
        pd.DataFrame(COLUMNS), columns=["town", "grade"], prefix_sep="=", drop_first=drop_first
    )
    assert isinstance(coded.X, frame_of)
    assert list(coded.X.columns) == list(expected.columns)
    assert list(coded.groups) == [name.split("=")[0] for name in expected.columns]
    np.testing.assert_array_equal(coded.X.to_numpy(), expected.to_numpy(float))


@libraries
def test_new_data_is_coded_the_same_way(frame_of):
    coded = jaxreg.dummies(pd.DataFrame(COLUMNS), ["grade"])
    new = coded.encode(frame_of({"grade": [3.0], "other": [0], "town": ["c"], "age": [9.0]}))
    assert list(new.columns) == list(coded.X.columns)
    np.testing.assert_array_equal(new.to_numpy(), [[9, 0, 0, 1, 0, 1]])


@libraries
def test_an_unseen_level_is_refused_or_zero(frame_of):
    coded = jaxreg.dummies(frame_of({"town": ["a", "b"]}))
    new = frame_of({"town": ["b", "z"]})
    with pytest.raises(ValueError, match="'town' has the level 'z' in row 1"):
        coded.encode(new)
    np.testing.assert_array_equal(coded.encode(new, unseen="zero").to_numpy(), [[0, 1], [0, 0]])


def test_declared_levels_keep_their_order():
    values, order = ["high", "low"], ["low", "mid", "high"]
    for frame in (
        pd.DataFrame({"dose": pd.Categorical(values, order)}),
        pl.DataFrame({"dose": pl.Series(values, dtype=pl.Enum(order))}),
    ):
        np.testing.assert_array_equal(jaxreg.dummies(frame).X.to_numpy(), [[0, 0, 1], [1, 0, 0]])
    frame = pl.DataFrame({"dose": pl.Series(["z", "y"], dtype=pl.Categorical)})
    assert jaxreg.dummies(frame).levels == {"dose": ("y", "z")}


def test_a_repeated_index_and_float32_are_kept():
    frame = pd.DataFrame(COLUMNS, index=[7, 7, 2, 1]).astype({"age": np.float32})
    X = jaxreg.dummies(frame).X
    assert X.index.equals(frame.index)
    assert as_array("X", X).dtype == np.float32


@libraries
def test_errors_name_the_column(frame_of):
    with pytest.raises(ValueError, match="missing value in column 'town', row 1"):
        jaxreg.dummies(frame_of({"town": ["a", None]}))
    with pytest.raises(ValueError, match="missing value in column 'grade', row 0"):
        jaxreg.dummies(frame_of({"grade": [np.nan, 1.0]}), "grade")
    with pytest.raises(ValueError, match=r"lacks the columns \['twon'\]"):
        jaxreg.dummies(frame_of(COLUMNS), ["twon"])
    with pytest.raises(ValueError, match=r"lacks the columns \['town', 'grade'\]"):
        jaxreg.dummies(frame_of(COLUMNS)).encode(frame_of({"age": [1.0]}))
    with pytest.raises(ValueError, match="named 'town=a'"):
        jaxreg.dummies(frame_of({"town": ["a"], "town=a": [1.0]}))
    with pytest.raises(ValueError, match="'id' has 50,000 levels"):
        jaxreg.dummies(frame_of({"id": [str(i) for i in range(50_000)]}))


def test_an_array_is_refused():
    with pytest.raises(TypeError, match="pandas or Polars"):
        jaxreg.dummies(np.eye(2))


@pytest.mark.slow
def test_the_group_lasso_keeps_or_drops_each_factor_of_birthwt_whole():
    frame = pd.read_csv(data_file("birthwt.csv"), index_col=0).drop(columns="low")
    coded = jaxreg.dummies(frame.drop(columns="bwt"), ["race", "ptl", "ftv"])
    kept = np.asarray(jaxreg.group_lasso(coded.X, frame["bwt"], groups=coded.groups).coef) != 0
    for factor in "race", "ptl", "ftv":
        levels = kept[:, np.array(coded.groups) == factor]
        assert levels.shape[1] >= 3
        np.testing.assert_array_equal(levels.all(1), levels.any(1))
        assert levels[-1].all()
        assert not levels[0].any()
