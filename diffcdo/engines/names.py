"""The engines' names, on the command line and in saved files."""

from typing import Literal

from diffcdo.checks import InputError
from diffcdo.engines.approximate import ConditionalNormal, LargePool
from diffcdo.engines.base import Engine
from diffcdo.engines.exact import Exact

EngineName = Literal["exact", "conditional-normal", "large-pool"]
ENGINES: dict[str, Engine] = {
    each.label: each for each in (Exact(), ConditionalNormal(), LargePool())
}


def engine_name(engine: Engine) -> str:
    for name, known in ENGINES.items():
        if type(engine) is type(known):
            return name
    raise InputError(f"{type(engine).__name__} is not one of diffcdo's engines")
