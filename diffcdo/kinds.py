"""The kinds of models, factors, recoveries and engines, by their names in files and options.

Classes are given by their public names, so the command line can list the kinds without JAX.
"""

from typing import Any, NamedTuple

import diffcdo
from diffcdo.errors import InputError


class Kind(NamedTuple):
    """`parameters` are the numbers that follow the kind's name in an option, as in `clayton:2`."""

    class_name: str
    parameters: tuple[str, ...] = ()

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return getattr(diffcdo, self.class_name)(*args, **keywords)


COPULAS = {
    "gaussian": Kind("GaussianCopula"),
    "student-t": Kind("StudentTCopula", ("DOF",)),
    "double-t": Kind("DoubleTCopula", ("MARKET_DOF", "NAME_DOF")),
    "random-factor-loadings": Kind("RandomFactorLoadings", ("LOADING", "THRESHOLD", "LOADING")),
    "clayton": Kind("ClaytonCopula", ("THETA",)),
    "gumbel": Kind("GumbelCopula", ("THETA",)),
    "frank": Kind("FrankCopula", ("THETA",)),
}
MODELS = COPULAS | {
    "base-correlation": Kind("BaseCorrelation"),
    "cs": Kind("ConditionalSurvival"),
    "dic": Kind("DefaultIndicatorCopula"),
}
FACTORS = {"polya": Kind("PolyaProcess"), "integrated-cir": Kind("IntegratedCIR")}
RECOVERIES = {
    "markdown": Kind("MarkdownRecovery", ("FLOOR",)),
    "discrete": Kind("DiscreteRecovery"),
    "cumulative-normal": Kind("CumulativeNormalRecovery", ("LOADING", "NOISE")),
}
ENGINES = {
    "exact": Kind("Exact"),
    "saddlepoint": Kind("Saddlepoint"),
    "conditional-normal": Kind("ConditionalNormal"),
    "large-pool": Kind("LargePool"),
}


def kind_of(thing: Any, kinds: dict[str, Kind]) -> str:
    """The name to save it under. A subclass has none, since it would load as its parent."""
    for name, kind in kinds.items():
        if type(thing) is getattr(diffcdo, kind.class_name):
            return name
    known = ", ".join(kind.class_name for kind in kinds.values())
    advice = "" if kinds is ENGINES else ". Use equinox.tree_serialise_leaves for your own model"
    raise InputError(
        f"a {type(thing).__name__} cannot be saved: only diffcdo's own {known} can{advice}"
    )
