"""Keeps compiled programs on disk, for later processes."""

import os
import stat
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxreg.runtime.stored import private_folders


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Turns on JAX's disk cache for every program, so that a later process need not compile.

    It applies to all JAX code in this process. Deleting the folder is always safe.

    Args:
        folder: By default the one that JAX is already set to use, or else `jaxreg` in
            `$XDG_CACHE_HOME` or `~/.cache`. It is created for this user alone.

    Returns:
        The folder.

    Raises:
        PermissionError: If others can write to the folder, since what it holds gets run.
    """
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    chosen = folder or jax.config.jax_compilation_cache_dir or Path(home, "jaxreg")  # type: ignore[attr-defined]
    path = Path(chosen).expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    state = path.stat()
    shared = state.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "getuid") and (shared or state.st_uid != os.getuid()):
        raise PermissionError(
            f"Other users can write to {path}, and a cached program is code that gets run. Choose "
            "a folder of your own, or run chmod 700 on this one."
        )
    private_folders.add(str(path))
    jax.config.update("jax_compilation_cache_dir", str(path))
    # By default JAX skips whatever compiles in under a second, which is most of these programs.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # JAX decides at its first compilation whether it has a cache.
    compilation_cache.reset_cache()
    return path
