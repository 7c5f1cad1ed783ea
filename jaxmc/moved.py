"""The former names of modules and classes, by which pickles of format 1 refer to them."""

import sys

# From today's name of a package or module to its former one.
MODULES = {
    "automatic.marginalised": "samplers.forms",
    "diagnostics": "checks",
    "importance_sampling": "samplers",
    "marginal": "model",
    "marginal.linalg": "linalg",
    "mcmc": "samplers",
    "mcmc.adapt": "adapt",
    "mcmc.kernels": "kernels",
    "model.graph": "graph",
    "model.numpyro": "frontend",
    "results.independent": "samplers.again",
    "tempering": "samplers",
}
CLASSES = {
    ("automatic.marginalised", "MarginalisedState"): "Resummed",
    ("mcmc.chains", "ChainState"): "Chained",
    ("proposals.nested.proposal", "NestedState"): "Outline",
    ("results.independent", "IndependentState"): "Again",
}
# Parts of a sampler's state, which the migration drops.
GONE = [("proposals.nested.marginal", "Marginal")]


class _Gone:
    def __new__(cls, *fields: object) -> "_Gone":
        return super().__new__(cls)


def register() -> None:
    """Call it once all of the package is imported."""
    for name, module in list(sys.modules.items()):
        for today, former in MODULES.items():
            if f"{name}.".startswith(f"jaxmc.{today}."):
                sys.modules.setdefault(name.replace(today, former, 1), module)
    for (name, today), former in CLASSES.items():
        members = vars(sys.modules[f"jaxmc.{name}"])
        members[former] = members[today]
    for name, former in GONE:
        vars(sys.modules[f"jaxmc.{name}"])[former] = _Gone
