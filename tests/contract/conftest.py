"""Runs each test that asks for `entry`, `run` or `run_path` once for every method it applies to."""

import jax
import pytest

from tests.catalog import all_entries, losses, variants
from tests.contract.harness import LONG, MODES, PATH_MODES, THOROUGH, WIDEST, runner
from tests.datasets import WIDE

# Each shares its solver with another entry, and has tests of its own for the rest.
ALIKE = {
    "absolute_net",
    "adaptive_lasso",
    "bridge",
    "exponential",
    "fs0",
    "gamma",
    "lasso_by_bound",
    "lasso_cd",
    "logistic_sup_norm",
    "mcp",
    "multitask",
    "overlapping",
    "own_penalty",
    "poisson",
    "ridge_by_gram",
    "screened_cd",
    "sparse_lasso",
    "sparse_logistic",
    "squared_hinge",
    "tweedie",
}
ENTRIES = [entry for entry in all_entries() if THOROUGH or entry.name not in ALIKE]
# These are dear to compile, and other tests reach their solvers.
SLOW = {
    "backward_stepwise",
    "best_by_aic",
    "best_subset",
    "blended_lasso",
    "curds_and_whey",
    "reduced_rank",
    "ridge_by_df",
    "stepwise",
    "continued_groups",
    "continued_net",
    "lar",
    "lasso_by_fraction",
    "logistic",
    "forward_stagewise",
    "ridge_by_bound",
    "dantzig",
    "fused_lasso",
    "group_lasso",
    "lasso_prox",
    "quantile",
    "scad",
    "huber",
    "relaxed_lasso",
    "swap",
    *(entry.name for entry in (*variants.ENTRIES, *losses.ENTRIES[1:])),
}
# These are so dear that only a thorough run tries them under each transformation, or where a
# test is marked dear.
DEAREST = {
    "blended_lasso",
    "cox",
    "multinomial",
    "hinge",
    "huber",
    "fused_lasso",
    "best_by_aic",
    "backward_stepwise",
    "dantzig",
    "lasso_by_fraction",
    "lasso_prox",
    "relaxed_lasso",
    "scad",
    "smoothing_ridge",
    "swap",
    "uneven_ridge",
}
# Only these take the dear tests by default.
PLAINEST = {"ols", "ridge", "lasso", "forward_stepwise"}
ON_WIDEST = {"lasso", "dense_net", "logistic"}


def pytest_configure(config):
    config.addinivalue_line("markers", "when(*traits, unless, entry, mode): where a test applies")
    config.addinivalue_line("markers", "dear: it compiles a large program of its own")


def pytest_generate_tests(metafunc):
    names = {"entry", "run", "run_path"} & set(metafunc.fixturenames)
    if not names:
        return
    name = "run" if "run" in names else "run_path" if "run_path" in names else "entry"
    marker = metafunc.definition.get_closest_marker("when") or pytest.mark.when
    values, is_dear = [], metafunc.definition.get_closest_marker("dear") is not None
    for entry in ENTRIES:
        traits = {*entry.traits, *(["param"] if entry.params else [])}
        if not set(marker.args) <= traits or set(marker.kwargs.get("unless", ())) & traits:
            continue
        if not marker.kwargs.get("entry", lambda entry: True)(entry):
            continue
        for mode in {"entry": [None], "run": MODES, "run_path": PATH_MODES}[name]:
            if mode and mode.shape == WIDE and "wide" not in traits:
                continue
            if (mode is not None and mode.shape == LONG) != ("screened" in traits):
                continue
            widest = mode and mode.shape == WIDEST
            if mode and (entry.name not in ON_WIDEST if widest else entry.name == "dense_net"):
                continue
            if marker.kwargs.get("mode", lambda mode: True)(mode):
                label = f"{entry.name}-{mode}" if mode else entry.name
                marks = [pytest.mark.xdist_group(entry.name)]
                marks += [pytest.mark.slow] if entry.name in SLOW or widest else []
                dear = is_dear or (mode and mode.transform == "shard_map")
                marks += [pytest.mark.slow] if dear and entry.name not in PLAINEST else []
                if entry.name in DEAREST and (is_dear or (mode and mode.transform != "eager")):
                    marks += [pytest.mark.thorough]
                values.append(pytest.param((entry, mode), id=label, marks=marks))
    metafunc.parametrize(name, values, indirect=True)


def pytest_collection_modifyitems(items):
    """Puts each method's tests together, so that its programs can be freed afterwards."""
    places = [i for i, item in enumerate(items) if _entry_of(item)]
    ordered = sorted((items[i] for i in places), key=lambda item: ENTRIES.index(_entry_of(item)))
    for place, item in zip(places, ordered, strict=True):
        items[place] = item


def _entry_of(item):
    if item.path.parent.name != "contract" or not hasattr(item, "callspec"):
        return None
    values = [item.callspec.params.get(name) for name in ("entry", "run", "run_path")]
    return next((value[0] for value in values if isinstance(value, tuple)), None)


@pytest.fixture(scope="session")
def select():
    """Returns the runner for an entry and a mode. A process can map only so many programs."""
    seen = []

    def select(entry, mode):
        if entry not in seen:
            if len(seen) % 4 == 3:
                runner.cache_clear()
                jax.clear_caches()
            seen.append(entry)
        return runner(entry, mode) if mode else entry

    return select


@pytest.fixture
def entry(request, select):
    return select(*request.param)


@pytest.fixture
def run(request, select):
    """Fits at the entry's three parameters."""
    return select(*request.param)


@pytest.fixture
def run_path(request, select):
    """Fits the default path."""
    return select(*request.param)
