"""Which coordinates, or which elements of sites, each term of a density depends on."""

import jax
import numpy as np

from jaxmc.model.density import Density
from jaxmc.model.graph import dependence
from jaxmc.model.graph.dependence import Dependence
from jaxmc.model.graph.graph import Graph
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import is_traced

# A pair that is wrongly declared apart escapes each trial with a chance of 0.79.
DECLARATION_TRIALS = 64

_terms = stage()(Density.terms)


def owners(density: Density, num_single: int) -> Dependence:
    graph = density.terms_graph(num_single)[0]
    data = dict(zip(graph.inputs[::-1], density.data[::-1], strict=False))
    declared = [site.name for site in density.layout.sites if site.independent]
    # A declaration is believed only once it has been checked, which needs the data.
    believed = bool(declared) and not is_traced(density.data)
    found = dependence.analyse(graph, graph.inputs[1], data, believed)
    if believed and not _holds(density, found):
        raise ValueError(
            f"Site {declared[0]!r} is declared independent, but changing one of its elements "
            "changes another row of a callback's output. Remove the declaration."
        )
    return found


def _element_terms(density: Density) -> tuple[Graph, dict[str, int]]:
    program = density.program
    return program.graph(program.computations.element_terms, program.unknown_shapes)


def term_shapes(density: Density) -> dict[str, tuple[int, ...]]:
    """Of each site's `element_terms`."""
    graph, outputs = _element_terms(density)
    return {name: graph.types[value].shape for name, value in outputs.items()}


def reach(
    density: Density, numbers: dict[str, np.ndarray], size: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Which of the numbered elements of latent sites reach each of `element_terms`, by site.

    They lie along a last axis, padded with −1. Those that are *entangled*, as the second result
    says, may reach any term.
    """
    graph, outputs = _element_terms(density)
    inputs = dict(zip(sorted(density.program.unknown_shapes), graph.inputs, strict=False))
    data = dict(zip(graph.inputs[::-1], density.data[::-1], strict=False))
    found = dependence.follow(graph, {inputs[k]: v for k, v in numbers.items()}, size, data)
    types = {name: graph.types[value] for name, value in outputs.items()}
    parts = np.split(found.owners, np.cumsum([each.size for each in types.values()])[:-1])
    owners = {
        name: part.reshape(*each.shape, part.shape[-1])
        for (name, each), part in zip(types.items(), parts, strict=True)
    }
    return owners, found.entangled


def _holds(density: Density, claimed: Dependence) -> bool:
    """Change random subsets of the elements, and watch the terms that should not notice."""
    rng = np.random.default_rng(0)
    shape = density.layout.size, DECLARATION_TRIALS
    old, new = rng.uniform(-0.49, 1.49, (2, *shape)).astype(density.program.dtype)
    joint, old = np.split(old, [-len(claimed.entangled)])
    changed = (rng.random(old.shape) < 0.3) & ~claimed.entangled[:, None]
    new = np.where(changed, new[len(joint) :], old)
    with jax.ensure_compile_time_eval():
        before, after = (np.asarray(_terms(density, joint, each)) for each in (old, new))
    noticed = np.append(changed, np.zeros_like(changed[:1]), axis=0)[claimed.owners].any(axis=1)
    return bool(np.all(noticed | np.isclose(before, after, 1e-6, 0, equal_nan=True)))
