"""Programs that are kept between runs.

JAX's own cache spares compiling, but finds a program only after tracing it again, which takes
longer than all the rest of a command. So the traces are kept too, by `jax.export`.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox
import jax
import numpy
import platformdirs

import diffcdo
from diffcdo.engines.exact import EXACT
from diffcdo.numerics import programs


def keep_programs() -> None:
    """Turns on both caches, unless there is nowhere to keep them."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_dir("diffcdo")
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        programs.keeper = Traces(Path(folder))


class Traces:
    """Runs a function by the trace that is kept for its kind of arguments, or makes that."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.loaded = folder, dict[Any, tuple[Callable[..., Any], Any]]()

    def __call__(self, function: Any, args: tuple, static: dict) -> Any:
        if jax.local_device_count() > 1:  # a trace would be tied to the devices
            return function(*args, **static)
        leaves, given = jax.tree.flatten(args)
        name = f"{function.__module__}.{function.__qualname__}"
        kind = (name, given, repr(static), repr(list(map(jax.typeof, leaves))))
        if kind not in self.loaded:
            digest = hashlib.sha256(repr((kind, _environment())).encode()).hexdigest()
            path = self.folder / f"{function.__name__}-{digest}.trace"
            found = _read(path, given)
            if found is None:
                found = _traced(functools.partial(function, **static), leaves, given)
                _write(path, given, *found)
            self.loaded[kind] = programs.tuned_jit(found[0].call), found[1]
        run, result = self.loaded[kind]
        return jax.tree.unflatten(result, run(*leaves))


def _traced(function: Callable[..., Any], leaves: list[Any], given: Any) -> tuple[Any, Any]:
    results = []

    def flat(*leaves: Any) -> list[Any]:
        outputs, result = jax.tree.flatten(function(*jax.tree.unflatten(given, leaves)))
        results.append(result)
        return outputs

    # By way of its bytes, so that JAX's cache sees the same program as it will in later runs.
    exported = jax.export.export(jax.jit(flat))(*leaves)
    return jax.export.deserialize(exported.serialize()), results[0]


def _read(path: Path, given: Any) -> tuple[Any, Any] | None:
    """None if the file is missing or damaged, or was made for other static arguments."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    made_for, result, data = _Unpickler(io.BytesIO(content[32:])).load()
    return (jax.export.deserialize(data), result) if made_for == given else None


def _write(path: Path, given: Any, exported: Any, result: Any) -> None:
    _Pickler(buffer := io.BytesIO()).dump((given, result, exported.serialize()))
    content = buffer.getvalue()
    # A full disk costs only time, and a file that is cut short fails its checksum.
    with contextlib.suppress(OSError):
        path.write_bytes(hashlib.sha256(content).digest() + content)


# Equinox puts this object in the structure of every module, and knows it by its identity.
_MARKER = jax.tree.structure(EXACT).node_data()[1][0]  # type: ignore[attr-defined]


class _Pickler(pickle.Pickler):
    def persistent_id(self, item: Any) -> str | None:
        return "marker" if item is _MARKER else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, _: Any) -> Any:
        return _MARKER


@functools.cache
def _environment() -> Any:
    """All that a trace depends on, but for its arguments."""
    files = sorted(Path(diffcdo.__file__).parent.rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    settings = sorted((k, x) for k, x in os.environ.items() if k.startswith("JAX_"))
    versions = [module.__version__ for module in (jax, jax.lib, equinox, numpy)]
    return source, versions, settings, jax.default_backend(), jax.config.read("jax_enable_x64")
