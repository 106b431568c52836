"""Whatever carries labels is matched by them, or refused."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg.inputs.arguments import INIT
from tests.datasets import simulate

X, y = simulate()
NAMES = list("abcdefgh")
FRAME = pd.DataFrame(X, columns=NAMES, index=np.arange(40)[::-1])
OUTPUTS = pd.DataFrame({"u": y, "v": X[:, 4] + y[::-1]}, index=FRAME.index)
FACTOR = np.arange(1.0, 9)


def reversed_series(values, names=NAMES):
    return pd.Series(values, index=names).iloc[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("form", [pd.Series, dict])
def test_a_labelled_mask_forces_the_column_that_it_names(form):
    mask = form({name: name == "h" for name in NAMES[::-1]})
    assert np.flatnonzero(jaxreg.forward_stepwise(FRAME, y, 1, force=mask).coef).tolist() == [7]


def test_labels_that_name_other_columns_are_refused():
    with pytest.raises(ValueError, match="penalty_factor must name exactly the columns of X"):
        jaxreg.ridge(FRAME, y, 1.0, penalty_factor=pd.Series(FACTOR, index=list("stuvwxyz")))
    with pytest.raises(ValueError, match="both axes"):
        jaxreg.ridge(
            FRAME,
            y,
            1.0,
            penalty_matrix=pd.DataFrame(np.eye(8), list("stuvwxyz"), list("stuvwxyz")),
        )
    numbered = jaxreg.ridge(FRAME, y, 1.0, penalty_factor=pd.Series(FACTOR))
    assert_array_equal(numbered.coef, jaxreg.ridge(X, y, 1.0, penalty_factor=FACTOR).coef)


def test_a_start_is_matched_by_name():
    assert_array_equal(INIT.load(reversed_series(FACTOR), float, NAMES, 8), FACTOR)


def test_output_factors_are_matched_with_the_columns_of_y():
    fit = jaxreg.ridge(FRAME, OUTPUTS, 1.0, output_factor=reversed_series([1.0, 50], ["u", "v"]))
    assert_array_equal(fit.coef, jaxreg.ridge(FRAME, OUTPUTS, 1.0, output_factor=[1.0, 50]).coef)


@pytest.mark.slow
def test_contrasts_and_true_coefficients_are_matched_by_name():
    result = jaxreg.ols_inference(FRAME, y)
    contrast = np.arange(9.0)
    labelled = reversed_series(contrast, list(result.terms))
    for form in labelled, labelled.to_frame().T:
        assert result.linear_test(form).statistic == result.linear_test(contrast).statistic
    error = jaxreg.studies.squared_error(result.fit, reversed_series(FACTOR))
    assert_allclose(error, np.sum((result.fit.coef - FACTOR) ** 2))


@pytest.mark.filterwarnings("ignore:The best lam")
def test_folds_and_searched_options_are_matched_by_label():
    def curve(X=FRAME, y=y, **options):
        return jaxreg.cross_validate(jaxreg.ridge, X, y, 1.0, **options).mean

    early = np.arange(40) < 25
    by_label = curve(folds=[(FRAME.index[early], FRAME.index[~early])])
    assert by_label == curve(folds=[(early, ~early)])
    with pytest.raises(ValueError, match="different indexes"):
        curve(folds=[(pd.Series(early), pd.Series(~early))])
    with pytest.raises(ValueError, match="different indexes"):
        curve(X, OUTPUTS["u"], folds=pd.Series(early))
    searched = curve(over={"penalty_factor": [reversed_series(FACTOR)]})
    assert_array_equal(searched, curve(over={"penalty_factor": [FACTOR]}))


def test_arrow_tables_and_arrays_work_and_keep_their_names():
    table, expected = pa.table(dict(zip(NAMES, X.T, strict=True))), jaxreg.ridge(X, y, 1.0)
    for response in pa.array(y), pa.chunked_array([y[:7], y[7:]]):
        fit = jaxreg.ridge(table, response, 1.0)
        assert_array_equal(fit.coef, expected.coef)
    assert fit.names == tuple(NAMES)
    for other in table.select(NAMES[::-1]), table.select(NAMES[::-1]).to_batches()[0]:
        assert_array_equal(fit.predict(other), expected.predict(X))
    assert jaxreg.compress(table, y).X.column_names == NAMES
    with pytest.raises(ValueError, match=r"y has NaN or a missing value in row 39"):
        jaxreg.ridge(table, pa.array([*y[:39], None]), 1.0)


@pytest.mark.parametrize("form", [list, pd.Series, pd.Categorical, pa.array])
def test_a_text_response_is_told_how_to_become_numbers(form):
    with pytest.raises(TypeError, match=r"For classes.* loss=.logistic"):
        jaxreg.ridge(X, form(["yes", "no"] * 20), 1.0)
