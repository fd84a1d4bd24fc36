"""Programs that are kept between runs.

JAX's own cache spares compiling, but finds a program only after tracing it again, which takes
longer than all the rest of a command. So the traces are kept too, by `jax.export`.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from diffcdo.checks import InputError, require_type, whole_number
from diffcdo.numerics.devices import LAYOUT_FOR
from diffcdo.numerics.store import Store

_DEPENDENCIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax")
_KNOWN_CODE = {"diffcdo", "builtins", "datetime", *_DEPENDENCIES}
_store: Store | None = None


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
    global _store
    require_type("folder", folder, str | os.PathLike | None, "a path")
    max_size = whole_number("max_size", max_size, least=1)
    folder = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    path = Path(folder or platformdirs.user_cache_dir("diffcdo")).expanduser().absolute()
    with contextlib.suppress(OSError):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.path.isdir(path) or not os.access(path, os.W_OK):
        raise InputError(f"cannot keep programs in {path}: it is not a writable folder")
    _store = Store(path, max_size)
    _library()  # is read now, since its files may be edited while this process runs
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()
    # JAX never replaces a damaged entry, and has no public way to be given another store. If this
    # private name goes, JAX keeps its entries in the folder by itself, with no repair or limit.
    with contextlib.suppress(AttributeError):
        jax._src.compilation_cache._cache = _store  # type: ignore[assignment]


def call_kept(function: Any, /, *args: Any, **static: Any) -> Any:
    """Within `jax.jit`, calls a jitted function by its kept trace, which is made if it is missing.

    Whatever cannot be kept is traced as usual, which also raises any error of the function's own.
    """
    bound, (leaves, given) = functools.partial(function, **static), jax.tree.flatten(args)
    if _store is not None and jax.config.values["jax_enable_compilation_cache"]:
        with contextlib.suppress(Exception):
            key = _key(function, given, list(map(jax.typeof, leaves)), static)
            if (kept := _store.get(key)) is None:
                _store.put(key, kept := _traced(bound, given, leaves))
            # A new trace is read back too, so that JAX's cache sees what it will in later runs.
            result, trace = pickle.loads(kept)
            outputs = jax.export.deserialize(trace).call(*leaves)
            return jax.tree.unflatten(jax.tree.structure(result), outputs)
    return bound(*args)


def _traced(function: Any, given: Any, leaves: list[Any]) -> bytes:
    """The trace, and the result with zeros for arrays, which pickles as its structure would not."""
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(given, leaves))))
    platforms = sorted({"cpu", jax.export.default_export_platform()})
    trace = jax.export.export(flat, platforms=platforms)(*leaves).serialize()
    result = jax.eval_shape(function, *jax.tree.unflatten(given, leaves))
    return pickle.dumps((jax.tree.map(lambda _: 0, result), trace))


def _key(function: Any, given: Any, types: list[Any], static: dict) -> str:
    """A digest of all that a trace depends on. It raises an error if that cannot be known."""
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
    if "<locals>" in function.__qualname__ or not all(mesh.empty for mesh in meshes):
        raise ValueError("the trace would be tied to a closure or to a mesh")
    settings = (sorted(jax.config.values.items()), jax.default_backend(), LAYOUT_FOR.value)
    context = repr((function.__module__, function.__qualname__, types, settings, _library()))
    _KeyPickler(buffer := io.BytesIO()).dump((context, given, static))
    return f"trace_{function.__name__}-{hashlib.sha256(buffer.getvalue()).hexdigest()}"


class _KeyPickler(pickle.Pickler):
    """Refuses a user's own classes and functions, whose code may change while their names stay."""

    def persistent_id(self, item: Any) -> str | None:
        self.fast = True  # so that equal values give equal bytes, whether or not they are shared
        if getattr(item, "__module__", "builtins").partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{item!r} is not the library's")
        # A book passes a mesh. One of several devices fails to pickle, so its trace is not kept.
        return repr(item) if isinstance(item, jax.sharding.Mesh) and item.size == 1 else None


@functools.cache
def _library() -> tuple[str, ...]:
    return source_digest(), *map(importlib.metadata.version, _DEPENDENCIES)


@functools.cache
def source_digest() -> str:
    """Of all diffcdo's source, whatever the system's line ends and order of files."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256(b"".join(map(Path.read_bytes, files)).replace(b"\r", b"")).hexdigest()
