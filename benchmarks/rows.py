"""The workloads that time their own contenders, each in a new process."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks import losses, sparse, studies, tuning
from benchmarks.race import Outcome, Run

ROWS = losses.ROWS | sparse.ROWS | studies.ROWS | tuning.ROWS


def _run(name: str) -> Outcome:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.filterwarnings("ignore", "The best lam|leave_one_out is unreliable")
    try:
        return ROWS[name]()
    except (ImportError, FileNotFoundError) as error:
        return Outcome(Run("jaxreg", None, note=f"not run: {error}"), [])


def in_new_process(name: str) -> Outcome:
    """So that its first call is a true one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, name).result()
