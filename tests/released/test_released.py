"""What the first release pickled still opens, and its calls still give its answers."""

import pickle

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from tests.released.record import FILE, RESULTS, X

STORED = pickle.loads(FILE.read_bytes())
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickle_opens_and_works(name):
    pickled, expected = STORED[name]
    result, read = pickle.loads(pickled), RESULTS[name][1]
    assert_allclose(read(result), expected, rtol=1e-10, atol=1e-12)
    assert_allclose(read(jax.tree.map(lambda leaf: leaf, result)), expected, rtol=1e-10, atol=1e-12)
    assert "object at" not in repr(result)


def test_a_pickled_estimator_has_the_later_methods():
    lasso, pls = (pickle.loads(STORED[name][0]) for name in ("Lasso", "PLS"))
    assert_allclose(lasso.sparse_coef_.toarray()[0], lasso.coef_)
    assert_allclose(pls.transform(pls.inverse_transform(pls.transform(X))), pls.transform(X))


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_call_gives_the_answer_that_it_gave(name):
    make, read = RESULTS[name]
    # A search may stop anywhere within its tolerance.
    assert_allclose(read(make()), STORED[name][1], atol=1e-2 if name == "Tuning" else 1e-6)


def test_the_first_manuals_own_method_still_runs():
    from jaxreg.core.arguments import LAM
    from jaxreg.core.linalg import divide_or_zero

    from jaxreg.core.method import Method, Solution

    def solve(problem, lams):
        slopes = divide_or_zero(problem.xy, problem.diagonal)
        coef = jnp.where(jnp.abs(slopes) > lams[:, None], slopes, 0)
        return Solution(coef, df=(coef != 0).sum(1))

    with jax.numpy_rank_promotion("allow"):
        assert Method("screen", LAM, solve)(X, 3 * X[:, 0], [9.0, 2.0]).df.tolist() == [0, 1]


def test_an_old_logistic_fit_does_not_pass_its_link_off_as_a_probability():
    with pytest.raises(ValueError, match="does not record its loss"):
        pickle.loads(STORED["logistic Fit"][0]).predict(X, kind="response")
