"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

import jax
import pytest

if jax.__version_info__ < (0, 11):
    # Compilation is most of the suite's time, and the older code generator takes 40% less of it.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# Each compiled program holds memory maps, and Linux kills a process at about 65,000.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 35_000


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps each file's tests on one worker, where they share their compiled programs."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()
