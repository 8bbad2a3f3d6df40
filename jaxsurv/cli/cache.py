"""JAX's compilation cache on disk. It covers a whole process, so only the command line sets it."""

import os
import stat
import warnings

from platformdirs import user_cache_path


def use_compilation_cache(wanted: bool) -> None:
    """Set the cache up through the environment, which JAX reads on import and workers inherit."""
    if not wanted:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        return
    # On many Intel processors XLA logs a false alarm about their features for each program that it
    # loads. Its real errors are raised as well as logged.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = user_cache_path("jaxsurv") / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Whoever can write to the cache can run code as its user.
        if os.name == "posix" and not _is_private(folder.stat()):
            raise PermissionError("others can write to it")
    except OSError as error:
        warnings.warn(f"Not keeping compiled programs in {folder}: {error}", stacklevel=2)
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
