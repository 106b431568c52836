"""What the first release pickled still opens, and its calls still give its answers."""

import pickle

import jax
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
