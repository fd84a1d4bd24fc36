"""Describes the public interface. record_release.py records that of a release."""

import dataclasses
import enum
import functools
import inspect

import typer

import diffcdo as dc
from diffcdo.cli.app import app

# Those that the docs or docstrings offer to users. The others serve `price` and `calibrate`.
METHODS = {
    *("flat", "from_discount_factors", "from_zero_rates", "from_par_rates", "discount_factor"),
    *("from_quoted_spreads", "from_upfronts", "from_hazards", "from_population"),
    *("survival", "with_basis", "with_defaults", "restricted"),
    *("bounds", "sample", "density", "log_density", "with_loadings"),
    *("conditional_default_probabilities", "conditional", "log_laplace", "simulate", "least"),
    *("quantile", "expected_shortfall", "to_frame", "to_csv", "to_json"),
}
INTERNAL_PROPERTIES = {"batches", "takes_volatility"}


def literal(value):
    """An object's own text may show its module or address, which are not part of the interface."""
    if isinstance(value, enum.Enum):
        return literal(value.value)
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(literal, value))}]"
    return repr(value) if isinstance(value, str | int | float | None) else "an object"


def parameters_of(function):
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return {
        p.name: {
            "kind": p.kind.name.lower(),
            "position": None if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else k,
            "default": None if p.default is p.empty else literal(p.default),
        }
        for k, p in enumerate(found)
    }


def attributes_of(kind):
    """Fields and properties alike, since one may become the other."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    readers = [
        name
        for name, member in inspect.getmembers_static(kind)
        if inspect.isdatadescriptor(member) or isinstance(member, functools.cached_property)
    ]
    names = {*fields, *readers} - INTERNAL_PROPERTIES
    return sorted(name for name in names if not name.startswith("_"))


def describe_python(name, thing):
    if inspect.ismodule(thing):
        yield name, {}
        for member in thing.__all__:
            yield from describe_python(f"{name}.{member}", getattr(thing, member))
    elif not inspect.isclass(thing):
        yield name, {"parameters": parameters_of(thing)} if callable(thing) else {}
    elif issubclass(thing, Exception):
        yield name, {"bases": [x.__name__ for x in thing.__mro__ if x.__module__ == "builtins"]}
    else:
        entry, parameters = {"attributes": attributes_of(thing)}, parameters_of(thing)
        if not any(p.startswith("_") for p in parameters):  # or only the library can build one
            entry["parameters"] = parameters
        yield name, entry
        for method in sorted(METHODS.intersection(dir(thing))):
            yield f"{name}.{method}", {"parameters": parameters_of(getattr(thing, method))}


def describe_command(name, command):
    """Each spelling of an option is a parameter. An argument is known by its position."""
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    parameters = {}
    for p in command.params:
        spellings = [f"argument {arguments.index(p)}"] if p in arguments else p.opts
        values = getattr(p, "type_descriptor", None) or p.type  # by the version of Typer
        for spelling in (*spellings, *p.secondary_opts):
            parameters[spelling] = {
                "kind": "flag" if getattr(p, "is_flag", False) else "value",
                "repeats": p.multiple or p.nargs == -1,
                "default": None if p.required else literal(p.default),
                "choices": [literal(choice) for choice in getattr(values, "choices", None) or ()],
            }
    yield name, {"parameters": parameters}
    for label, subcommand in getattr(command, "commands", {}).items():
        yield from describe_command(f"{name} {label}", subcommand)


def describe():
    command = typer.main.get_command(app)
    return dict([*describe_python("dc", dc), *describe_command("diffcdo", command)])
