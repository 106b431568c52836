"""Settings for the tests and for the examples in docstrings."""

import os

import jax

from jaxreg.core.compiling import CPU_OPTIONS

# Compilation is most of the suite's time, so the tests' own jits take the library's options too.
_flags = [f"--{name}={str(value).lower()}" for name, value in CPU_OPTIONS.items()]
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
