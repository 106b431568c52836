"""compare against loops in NumPy. Cheap methods stand in wherever the method does not matter."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import losses, studies
from jaxreg.inputs import along_path
from jaxreg.studies import compare, simulate

KEY = jax.random.key(3)
SHAPE = {"n": 40, "p": 8}
CUTS = np.array([0.0, 0.3, 0.6, 1.0, 2.0])


def as_fit(coef, intercept=0.0):
    zeros = jnp.zeros(coef.shape[:-1], coef.dtype)
    return jaxreg.Fit(coef, zeros + intercept, zeros, zeros, zeros, *[zeros.astype(int)] * 2, zeros)


def screen(X, y, cuts=CUTS):
    """Keeps the univariate slopes that are above each cut."""
    slopes = jnp.broadcast_to(y @ X / len(y), (*cuts.shape, X.shape[1]))
    return as_fit(jnp.where(jnp.abs(slopes) > cuts[..., None].astype(X.dtype), slopes, 0), y.mean())


def halves(X, y):
    return as_fit(y @ X / (2 * len(y)))


def by_hand(setting, replicate, select):
    """The five metrics of `screen`, from the definitions."""
    n, key = setting["n"], jax.random.fold_in(KEY, replicate)
    X, y, beta, variance = map(np.asarray, simulate(key, **setting | {"n": 2 * n}))
    sigma = np.asarray(studies.covariance(8, setting["correlation"], setting["structure"]))
    slopes, level = y[:n] @ X[:n] / n, y[:n].mean()
    models = [slopes * (np.abs(slopes) > cut) for cut in CUTS]
    risks = [(b - beta) @ sigma @ (b - beta) + level**2 for b in models]
    errors = [((y[n:] - X[n:] @ b - level) ** 2).sum() for b in models]
    best = np.argmin(risks if select == "oracle" else errors)
    risk, signal, chosen = risks[best], beta @ sigma @ beta, models[best] != 0
    precision = (chosen & (beta != 0)).sum() / max(chosen.sum(), 1)
    recall = (chosen & (beta != 0)).sum() / (beta != 0).sum()
    return [
        risk / signal,
        (risk + variance) / variance,
        1 - (risk + variance) / (signal + variance),
        chosen.sum(),
        2 / (1 / precision + 1 / recall) if recall else 0,
    ]


GRID = SHAPE | {
    "nonzero": 3,
    "pattern": ["spread", "decaying"],
    "structure": ["equal", "autoregressive"],
    "correlation": 0.4,
    "snr": np.array([0.25, 6]),
}


@functools.cache
def example(select="validation"):
    methods = {"screen": screen, "halves": halves} if select == "validation" else {"screen": screen}
    return compare(methods, GRID, KEY, 4, select=select)


@pytest.mark.parametrize("select", ["validation", "oracle"])
def test_every_value_is_that_of_a_loop(select):
    table = example(select)
    assert [tuple(s.values())[3:] for s in table.settings[:3]] == [
        ("spread", "equal", 0.4, 0.25),
        ("spread", "equal", 0.4, 6),
        ("spread", "autoregressive", 0.4, 0.25),
    ]
    expected = [[by_hand(setting, i, select) for i in range(4)] for setting in table.settings]
    assert_allclose(table.values[:, 0], np.swapaxes(expected, 1, 2), rtol=1e-10)


def test_frames_and_paired_differences():
    table = example()
    raw, frame = table.to_frame(raw=True), table.to_frame()
    assert list(frame.columns) == [*GRID, "method", "metric", "mean", "se", "count"]
    assert list(raw.columns) == [*GRID, "method", "metric", "replicate", "value"]
    assert (frame["n"].dtype, frame["snr"].dtype) == (int, float)
    cells = raw.groupby([*GRID, "method", "metric"], sort=False)["value"]
    assert_allclose(frame[["mean", "se", "count"]], cells.agg(["mean", "sem", "count"]), atol=1e-14)

    wide = raw.pivot(index=[*GRID, "metric", "replicate"], columns="method", values="value")
    paired = (wide["screen"] - wide["halves"]).groupby([*GRID, "metric"]).agg(["mean", "sem"])
    found = table.differences("halves").to_frame().set_index([*GRID, "metric"]).loc[paired.index]
    assert_allclose(found[["mean", "se"]], paired, atol=1e-14)
    assert "pattern=spread, structure=equal, snr=0.25" in repr(table)


def test_one_program_for_each_shape_and_none_for_more_settings():
    traced, compiled = [], []

    def counted(X, y):
        traced.append(X.shape)
        return as_fit(y @ X)

    def record(event, duration, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    def compilations(settings, replicates):
        compiled.clear()
        jax.monitoring.register_event_duration_secs_listener(record)
        try:
            compare({"counted": counted}, settings, KEY, replicates, metrics="nonzero")
        finally:
            jax.monitoring.unregister_event_duration_listener(record)
        return len(compiled)

    grid = {
        "n": 40,
        "p": [8, 5],
        "nonzero": [1, 2],
        "pattern": ["first", "spread"],
        "snr": [1, 2.5],
    }
    assert compilations(grid, 3) == 2
    assert traced == [(40, 8), (40, 5)]
    assert compilations(grid | {"nonzero": [1, 2, 3, 4], "correlation": [0, 0.5]}, 7) == 0


def test_what_fails_is_missing_from_its_own_cell_only():
    def fragile(X, y):
        path = screen(X, y)
        return dataclasses.replace(path, status=path.status.at[0].set((y[0] > 0).astype(int)))

    metrics = {"first": lambda _, trial: trial.y[0], "log": lambda _, trial: jnp.log(trial.y[1])}
    with pytest.warns(RuntimeWarning, match="'fragile' did not converge in .*'log' of 'halves'"):
        table = compare({"halves": halves, "fragile": fragile}, SHAPE, KEY, 30, metrics=metrics)
    y = np.array([simulate(jax.random.fold_in(KEY, i), 80, 8).y[:2] for i in range(30)])
    solved, defined = y[:, 0] <= 0, y[:, 1] > 0
    counts = [[30, defined.sum()], [solved.sum(), (solved & defined).sum()]]
    assert_array_equal(table.count[0], counts)
    assert_array_equal(table.solved[0, 1], solved)
    assert_allclose(table.mean[0, 1, 0], y[solved, 0].mean())
    assert table.differences("halves").count[0, 0, 0] == solved.sum()


def test_a_family_with_two_axes_and_a_rule_of_the_users():
    family = functools.partial(screen, cuts=np.stack([CUTS * 0, CUTS]))

    def least_risk(path, trial):
        return jnp.argmin(trial.risk(path))

    settings = GRID | {"structure": "equal"}
    table = compare({"family": family}, settings, KEY, 4, select=least_risk)
    assert_allclose(table.values, example("oracle").values[[0, 1, 4, 5]], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["mesh", "accelerator"])
def test_where_it_runs_changes_nothing(place):
    mesh = jax.make_mesh((4,), ("devices",)) if place == "mesh" else None
    with jaxreg.strategy("accelerator" if mesh is None else None):
        table = compare({"screen": screen}, GRID, KEY, 3, mesh=mesh, batch_size=5)
    assert_allclose(table.values[:, 0], example().values[:, 0, :, :3], rtol=1e-10)


@pytest.mark.slow
def test_cross_validation_picks_what_a_direct_call_picks():
    lams = np.array([300.0, 30.0, 3.0, 0.3])

    def family(X, y, lam=lams, weights=None):
        lam = lams if lam is None else lam
        return jax.vmap(lambda scale: jaxreg.ridge(X, y, lam * scale, weights=weights))(jnp.ones(2))

    methods = {"ridge": functools.partial(jaxreg.ridge, lam=lams), "family": family}
    metrics = {
        "lam": lambda fit, _: fit.param,
        "bits": lambda _, trial: jax.random.key_data(trial.key)[0],
        "more bits": lambda _, trial: jax.random.key_data(trial.key)[1],
    }
    table = compare(methods, SHAPE | {"snr": 1.0}, KEY, 6, select="cv", metrics=metrics)
    for i, (lam, *bits) in enumerate(table.values[0, 0].T):
        X, y, *_ = simulate(jax.random.fold_in(KEY, i), **SHAPE, snr=1.0)
        key = jax.random.wrap_key_data(np.array(bits, np.uint32))
        assert lam == jaxreg.cross_validate(jaxreg.ridge, X, y, lams, key=key).best.param
    assert_array_equal(table.values[0, 0], table.values[0, 1])


def heavy_tails(key, n, df, drawn):
    options = {"nonzero": 3} if drawn else {"coef": np.arange(8.0)}
    X, _, coef, _ = simulate(key, n, 8, correlation=0.6, **options)
    # It reads df in Python, so that each value needs its own trace.
    noise = X[:, ::-1].prod(1) * (1 if df > 3 else 2)
    return X, X @ coef + noise, coef, 1.0


def own_columns(key, scale, told):
    X = scale * jax.random.normal(key, (40, 8))
    return X, X.sum(1), np.ones(8), 0.0, *[scale**2 * np.eye(8)] * told


TRUTHS = {
    "signal": lambda _, trial: trial.signal,
    "size": lambda _, trial: (trial.coef**2).sum(),
    "sum": lambda _, trial: trial.coef.sum(),
    "overlap": lambda _, trial: jnp.isin(trial.X_validation, trial.X).sum(),
    "misfit": lambda _, t: (t.y_validation - t.X_validation @ t.coef)[0] / t.X_validation[0].prod(),
}


@pytest.mark.slow
def test_a_generator_built_on_simulate_gets_fresh_rows_and_the_exact_risk():
    settings = {"n": 40, "df": [2.0, 5.0], "drawn": [True, False]}
    table = compare({"halves": halves}, settings, KEY, 3, generate=heavy_tails, metrics=TRUTHS)
    signal, size, total, overlap, misfit = np.moveaxis(table.values[:, 0], 1, 0)
    assert_allclose(signal, 0.4 * size + 0.6 * total**2)
    assert not overlap.any()
    assert_allclose(misfit, np.repeat([[2], [2], [1], [1]], 3, 1), rtol=1e-6)


@pytest.mark.slow
def test_other_columns_have_the_covariance_that_is_given_or_else_an_estimate():
    settings = {"scale": [1.0, 3.0], "told": [True, False]}
    table = compare({"halves": halves}, settings, KEY, 50, generate=own_columns, metrics=TRUTHS)
    assert_allclose(table.values[::2, 0, 0], np.repeat([[8], [72]], 50, 1))
    assert np.all(np.abs(table.mean[1::2, 0, 0] - [8, 72]) < 4 * table.se[1::2, 0, 0])
    assert np.all(table.se[1::2, 0, 0] < [0.08, 0.72])


@pytest.mark.slow
@pytest.mark.parametrize("response", ["binary", "survival"])
def test_validation_uses_the_methods_own_loss(response):
    def candidates(X, y):
        loss = losses.Logistic() if response == "binary" else losses.Cox()
        path = as_fit(jnp.array([[0.0], [1], [2], [4], [8]]))
        return dataclasses.replace(path, loss=along_path(loss, path.shape))

    settings = {"n": 400, "p": 1, "coef": np.array([2.0]), "response": response}
    table = compare({"given": candidates}, settings, KEY, 3)
    assert table.metrics == ("relative_risk", "nonzero", "f_score")
    assert not table.values[0, 0, 0].any()


def shifting(key, n):
    return simulate(key, n, 8, coef=jax.random.normal(key, (8,)) / n)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": [halves]}, "dict from names to functions"),
        ({"methods": {"bare": lambda X, y: y @ X}}, "Fit.from_coef"),
        ({"methods": {"short": lambda X, y: as_fit(y)}}, r"shape \(8,\)"),
        ({"settings": {"n": 40}}, "simulate needs p"),
        ({"settings": SHAPE | {"rho": 0.5}}, "no option 'rho'"),
        ({"settings": SHAPE | {"snr": [1.0, -1.0]}}, "snr must be"),
        ({"settings": SHAPE | {"snr": []}}, "lists no values"),
        ({"settings": SHAPE | {"snr": [1, 1.0]}}, "twice"),
        ({"settings": SHAPE | {"coef": [1, 2, 3]}}, "list of arrays"),
        ({"settings": SHAPE | {"mean": 1}}, "cannot be named"),
        ({"replicates": 0}, "at least 1"),
        ({"key": 0}, "random key"),
        ({"select": "test"}, "'validation', 'oracle', 'cv'"),
        ({"select": lambda path, trial: 0.5}, "or its position"),
        ({"metrics": ["risk"]}, "'relative_risk'"),
        ({"metrics": {"all": lambda fit, trial: fit.coef}}, "one real number"),
        ({"generate": lambda key, n, p: (1, 2)}, "must return"),
        (
            {"generate": lambda key, n, p: (np.eye(n), np.ones(n), np.ones(n), 1)},
            "not with np.random",
        ),
        ({"generate": shifting, "settings": {"n": 40}}, "fresh rows from the same model"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"methods": {"halves": halves}, "settings": SHAPE, "key": KEY, "replicates": 2}
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**arguments | changes)
