import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxreg.inference.distributions import f_quantile, f_tail

DF1, DF2, LEVEL = np.meshgrid(
    [1, 2, 9, 500], [0.7, 1, 3, 58, 1e3, 5e5], [1e-3, 0.3, 0.5, 0.95, 0.999, 1 - 2.0**-20]
)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 2e-4)])
def test_tails_and_quantiles_match_scipy(dtype, rtol):
    df1, df2, level = (array.astype(dtype) for array in (DF1, DF2, LEVEL))
    exact = [array.astype(float) for array in (level, df1, df2)]
    quantile = stats.f.ppf(*exact)
    found, tail = jax.jit(lambda *a: (f_quantile(*a), f_tail(quantile.astype(dtype), *a[1:])))(
        level, df1, df2
    )
    assert found.dtype == tail.dtype == dtype
    assert_allclose(tail, 1 - exact[0], rtol=rtol)
    assert_allclose(found, quantile, rtol=10 * rtol)


def test_far_tails_keep_their_relative_accuracy():
    t = np.array([0, 1e-9, 30, 1e3, np.inf, np.nan])
    assert_allclose(jax.jit(f_tail)(t**2, 1, 58), 2 * stats.t.sf(t, 58), rtol=1e-11)
