import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

import jaxreg
from tests.datasets import TALL, WIDE, simulate


def unit_columns(matrix):
    return np.abs(matrix / np.linalg.norm(matrix, axis=0))


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_pcr_is_least_squares_on_principal_components(shape):
    X, y = simulate(shape)
    path, pca = jaxreg.pcr(X, y), PCA(5).fit(X / X.std(0))
    assert len(path) == min(shape[0] - 1, shape[1]) + 1
    scores = pca.transform(X / X.std(0))
    fitted = [LinearRegression().fit(scores[:, :m], y).predict(scores[:, :m]) for m in range(1, 6)]
    details = {name: np.asarray(array)[1:6] for name, array in path.details.items()}
    assert_allclose(np.asarray(path.predict(X))[1:6], fitted)
    assert_allclose(np.asarray(path.rss)[1:6], ((y - fitted) ** 2).sum(1))
    assert_allclose(details["direction"], pca.components_, atol=1e-10)
    assert_allclose(details["explained_variance"], pca.explained_variance_ratio_.cumsum())
    assert_allclose(details["shrinkage"], np.tri(5, min(shape)))


@pytest.mark.parametrize(("shape", "outputs"), [(TALL, 1), (WIDE, 1), (TALL, 2)])
def test_pls_matches_nipals(shape, outputs):
    X, y = simulate(shape)
    y = y if outputs == 1 else np.c_[y, X[:, 4] * X[:, 5]]
    Z = (X - X.mean(0)) / X.std(0)
    path = jaxreg.pls(X, y)
    coef = np.asarray(path.coef).reshape(len(path), shape[1], -1) * X.std(0)[:, None]
    for m in range(1, 7):
        peer = PLSRegression(m, scale=False, tol=1e-28, max_iter=5000).fit(Z, y)
        assert_allclose(coef[m], peer.coef_.T, atol=1e-9)
    details = {name: np.asarray(array) for name, array in path.details.items()}
    assert_allclose(np.abs(details["direction"][1:7].T), unit_columns(peer.x_rotations_), atol=1e-9)
    explained = ((peer.x_scores_ @ peer.x_loadings_.T) ** 2).sum() / Z.size
    assert_allclose(details["explained_variance"][6], explained)
    least_squares = np.linalg.pinv(Z, 1e-11) @ y.reshape(len(y), -1)
    assert_allclose(coef[-1], least_squares, atol=1e-11)
    axes = np.linalg.svd(Z)[2][:8]
    shrinkage = (axes @ coef[2]) / (axes @ least_squares)
    assert_allclose(details["shrinkage"][2, :8], shrinkage.squeeze())


def test_pls_stops_after_one_step_on_orthogonal_columns():
    X, y = simulate()
    Q = np.linalg.qr(X - X.mean(0))[0]
    path = jaxreg.pls(Q, y)
    assert_allclose(np.asarray(path.coef)[1:], np.tile(Q.T @ y, (8, 1)))
    assert path.df.tolist() == [0, *[1] * 8]


def test_pcr_takes_orthogonal_columns_in_order():
    X, y = simulate()
    Q = np.linalg.qr(X - X.mean(0))[0]
    assert_allclose(jaxreg.pcr(Q, y).coef, np.tri(9, 8, -1) * (Q.T @ y), atol=1e-12)


@pytest.mark.parametrize("method", [jaxreg.pcr, jaxreg.pls])
def test_components_beyond_the_rank_add_nothing(method):
    X, y = simulate()
    X[:, 3:] = X[:, :3] @ np.random.default_rng(0).normal(size=(3, 5))
    path = method(X, y)
    fitted = LinearRegression().fit(X[:, :3], y).predict(X[:, :3])
    assert_allclose(np.asarray(path.predict(X))[3:], np.tile(fitted, (6, 1)))
    assert path.df.tolist() == [0, 1, 2, *[3] * 6]
