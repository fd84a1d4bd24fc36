"""How public objects print themselves, and show themselves in a notebook."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from diffcdo.checks import is_traced
from diffcdo.wording import markup, printable

_MOST_LISTED, _MOST_ROWS, _WIDTH = 12, 24, 100
_ARRAYS = (jax.Array, np.ndarray, np.generic)


class Shown(eqx.Module):
    """Prints its numbers in a few lines. Long arrays and lists are summarised."""

    def __repr__(self) -> str:
        return few_lines(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def _shown(self) -> dict[str, Any]:
        """What to show, by label."""
        return _public_fields(self)

    def _mention(self) -> str | None:
        """What stands for it within another object, if it is too large to be spelt out there."""
        return None


def on_request(measure: Callable[[Any], Any]) -> property:
    """A property that is worked out when first read, and kept unless it is being traced."""

    @functools.wraps(measure)
    def read(self: Any) -> Any:
        kept, name = vars(self), measure.__name__
        result = kept[name] if name in kept else measure(self)
        if not is_traced(result):
            kept[name] = result
        return result

    return property(read)


def one_line(thing: Any) -> str:
    if isinstance(thing, _ARRAYS):
        return _array(thing)
    if isinstance(thing, Shown) and (mention := thing._mention()):
        return f"{type(thing).__name__}({mention})"
    if dataclasses.is_dataclass(thing):
        return _call(thing)
    if isinstance(thing, Mapping):
        return "{" + _listed(thing.items(), lambda item: f"{item[0]}: {one_line(item[1])}") + "}"
    if isinstance(thing, tuple | list):
        return "[" + _listed(thing, one_line) + "]"
    if isinstance(thing, float):
        return f"{thing:z.6g}"
    return printable(str(getattr(thing, "__name__", thing)))


def few_lines(thing: Any) -> str:
    """One line if that is short. Otherwise a line for each field, or for each part in a field."""
    if len(whole := _call(thing)) <= _WIDTH:
        return whole
    lines = []
    for label, value in _fields(thing).items():
        parts = isinstance(value, tuple) and all(map(dataclasses.is_dataclass, value))
        if parts and 1 < len(value) <= 4:
            lines += [f"{label}[{k}]={one_line(part)}" for k, part in enumerate(value)]
        else:
            lines.append(f"{label}={one_line(value)}")
    cut = (line if len(line) <= 2 * _WIDTH else line[: 2 * _WIDTH] + " ..." for line in lines)
    return "\n    ".join([f"{type(thing).__name__}(", *cut]) + "\n)"


def as_html(thing: Any) -> str:
    """Fields of one length, such as those by name or by trade, are columns. The rest are rows."""
    fields = _fields(thing)
    lengths = {label: _length(value) for label, value in fields.items()}
    rows, count = (Counter(filter(None, lengths.values())).most_common(1) or [(0, 0)])[0]
    columns = {k: _entries(x) for k, x in fields.items() if count > 1 and lengths[k] == rows}
    others = (_row("th", [k], [one_line(x)]) for k, x in fields.items() if k not in columns)
    text = f"<table><caption>{markup(type(thing).__name__)}</caption>{''.join(others)}</table>"
    if not columns:
        return text
    body = [_row("td", map(one_line, row)) for row in zip(*columns.values(), strict=True)]
    body += [_row("td", [f"... {rows:,} in all"])] * (rows > _MOST_ROWS)
    return f"{text}\n<table>{_row('th', columns)}\n{''.join(body)}</table>"


def _public_fields(thing: Any) -> dict[str, Any]:
    public = (f.name for f in dataclasses.fields(thing) if f.repr and not f.name.startswith("_"))
    return {name: getattr(thing, name, None) for name in public}


def _fields(thing: Any) -> dict[str, Any]:
    """Those that are set."""
    fields = thing._shown() if isinstance(thing, Shown) else _public_fields(thing)
    empty = [k for k, x in fields.items() if x is None or (isinstance(x, tuple | dict) and not x)]
    return {label: value for label, value in fields.items() if label not in empty}


def _call(thing: Any) -> str:
    arguments = (f"{label}={one_line(value)}" for label, value in _fields(thing).items())
    return f"{type(thing).__name__}({', '.join(arguments)})"


def _listed(items: Iterable[Any], show: Any) -> str:
    items = list(items)
    if len(items) <= _MOST_LISTED:
        return ", ".join(map(show, items))
    return ", ".join([*map(show, items[:3]), f"... {len(items):,} in all"])


def _array(x: Any) -> str:
    if isinstance(x, jax.core.Tracer):
        return f"traced {jax.typeof(x).str_short()}"
    if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        return one_line(jax.random.key_data(x)[..., -1])
    x = np.asarray(x)
    if x.size <= _MOST_LISTED or (x.ndim == 2 and x.size <= 2 * _MOST_LISTED):
        return one_line(x.tolist())
    shape, known = " by ".join(f"{n:,}" for n in x.shape), x[x == x]
    if not known.size:
        return f"{shape} values, all nan"
    least, most = (one_line(end.item()) for end in (known.min(), known.max()))
    return f"{shape} values" + (f", all {most}" if least == most else f" from {least} to {most}")


def _length(value: Any) -> int:
    """How many rows it could fill."""
    array = isinstance(value, _ARRAYS) and not isinstance(value, jax.core.Tracer) and value.ndim
    return len(value) if array or isinstance(value, tuple | list) else 0


def _entries(value: Any) -> Any:
    return (np.asarray(value) if eqx.is_inexact_array(value) else value)[:_MOST_ROWS]


def _row(tag: str, cells: Iterable[str], plain: Iterable[str] = ()) -> str:
    tagged = [*((tag, cell) for cell in cells), *(("td", cell) for cell in plain)]
    return "<tr>" + "".join(f"<{t}>{markup(cell)}</{t}>" for t, cell in tagged) + "</tr>\n"
