"""Settings for the tests and for the examples in docstrings."""

import os

import jax

if jax.__version_info__ < (0, 11):
    # Compilation is most of the suite's time, and the older code generator takes 40% less of it.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
