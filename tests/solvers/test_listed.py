import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxreg.linalg import FEW_COLUMNS, subset


@pytest.mark.parametrize("length", [1, FEW_COLUMNS, FEW_COLUMNS + 1])
def test_a_subset_lists_its_positions_in_order_and_points_nowhere_else(length):
    rng, listed = np.random.default_rng(0), jax.jit(subset)
    for share in np.linspace(0, 1, 21):
        mask = rng.random(length) < share
        _, positions, size = map(np.asarray, listed(mask))
        assert_array_equal(positions[:size], np.flatnonzero(mask))
        assert set(positions) <= set(range(length))
