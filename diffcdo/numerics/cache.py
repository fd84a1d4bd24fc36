"""Programs that are kept between runs, in JAX's own compilation cache."""

import contextlib
import os
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from diffcdo.checks import InputError, require_type, whole_number


def keep_programs(folder: str | os.PathLike[str] | None = None, *, max_size: int = 10**9) -> None:
    """Keeps compiled programs on disk, so that later runs start sooner. Call it first in a script.

    This turns on JAX's compilation cache for the whole process. What the folder holds is run as
    code, so let no one else write to it. It may be deleted at any time.

    Args:
        folder: by default `JAX_COMPILATION_CACHE_DIR` if that is set, or else your cache folder.
        max_size: in bytes. The programs that were used least recently are dropped to keep to it.

    Examples:
        >>> dc.keep_programs()  # doctest: +SKIP
    """
    require_type("folder", folder, str | os.PathLike | None, "a path")
    max_size = whole_number("max_size", max_size, least=1)
    folder = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    path = Path(folder or platformdirs.user_cache_dir("diffcdo")).expanduser().absolute()
    with contextlib.suppress(OSError):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.path.isdir(path) or not os.access(path, os.W_OK):
        raise InputError(f"cannot keep programs in {path}: it is not a writable folder")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", max_size)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()
