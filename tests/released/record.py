"""Writes results.pickle, from the jaxreg that Python finds: run it on a copy of commit dc9628b.

PYTHONPATH=copy python tests/released/record.py
"""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxreg
from jaxreg import sklearn as estimators

_rng = np.random.default_rng(0)
X = _rng.normal(size=(40, 8))
y = X[:, :3] @ [2.0, -1.5, 1.0] + _rng.normal(size=40)
FILE = Path(__file__).with_name("results.pickle")
KEY = 0
ESTIMATORS = """PCR PLS BestSubset ElasticNet ElasticNetCV GroupLasso GroupLassoCV Lasso LassoCV
    Ridge RidgeCV Stepwise"""

# For each kind of result, how to make one and what to read from it.
RESULTS = {
    "Fit": (lambda: jaxreg.lasso(X, y, [0.5, 0.1]), lambda fit: fit[1].predict(X)),
    "logistic Fit": (
        lambda: jaxreg.penalized(X, y > 0, 0.05, loss="logistic"),
        lambda fit: fit.predict(X),
    ),
    "CrossValidation": (
        lambda: jaxreg.cross_validate(jaxreg.ridge, X, y, [100.0, 1.0, 0.0], folds=4),
        lambda cv: np.append(cv.mean, cv.one_se.predict(X)),
    ),
    "Tuning": (
        lambda: jaxreg.tune(jaxreg.ridge, X, y, {"lam": 1.0}, max_steps=60),
        lambda tuned: np.append(tuned.loss, tuned.fit.predict(X)),
    ),
    "Inference": (lambda: jaxreg.ols_inference(X, y), lambda result: result.f_test([1, 4]).p_value),
    "Posterior": (
        lambda: jaxreg.bayesian_regression(X, y, prior_variance=1, noise_variance=1),
        lambda posterior: posterior.covariance,
    ),
    "Criteria": (
        lambda: jaxreg.criteria(jaxreg.forward_stepwise(X, y), X, y),
        lambda criteria: criteria.best("bic").coef,
    ),
    "Study": (
        lambda: jaxreg.studies.run(
            lambda key: jaxreg.studies.simulate(key, 40, 8).y[:3], jax.random.key(KEY), 5
        ),
        lambda study: study.merge().to_frame().to_numpy(),
    ),
    **{
        name: (
            lambda name=name: getattr(estimators, name)().fit(X, y),
            lambda model: model.predict(X),
        )
        for name in ESTIMATORS.split()
    },
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    made = {name: make() for name, (make, _) in RESULTS.items()}
    stored = {
        name: (pickle.dumps(made[name]), np.asarray(read(made[name])))
        for name, (_, read) in RESULTS.items()
    }
    FILE.write_bytes(pickle.dumps(stored))
