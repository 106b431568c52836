"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

import jax
import pytest

from jaxreg.core import padding

# Compilation is most of the suite's time, and these cut it to a third.
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))

# Tracing makes millions of short-lived objects, and by default each 700 of them start a collection.
gc.set_threshold(200_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# Even with no folder to keep it in, JAX would hash each program for its cache.
jax.config.update("jax_enable_compilation_cache", False)

# Each compiled program holds memory maps, and Linux kills a process at about 65,000.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 35_000


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps each file's tests on one worker, where they share their compiled programs."""
    if not os.environ.get("JAXREG_THOROUGH"):
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(autouse=True)
def _fresh_counts():
    """A shape that is fitted often gets its own program, whose round-off differs.

    Counting afresh keeps the moment of that change from depending on the order of the tests.
    """
    padding.fit_counts.clear()


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()
