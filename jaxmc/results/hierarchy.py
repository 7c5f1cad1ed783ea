"""Which latent sites are the effects of groups or rows, centred or not.

Their densities are part of the model's structure. Scaling them by a power, as `psense` does with
priors, would find a conflict in every hierarchy (Kallioinen et al., 2024).
"""

import numpy as np

from jaxmc.model.graph.affine import affine_values
from jaxmc.model.target import Target
from jaxmc.results.prediction import survey
from jaxmc.results.prediction.survey import Survey


def _is_scaled_noise(found: Survey, name: str) -> bool:
    """Whether it has unit scale, and what a smaller site determines multiplies it."""
    outline = found.outline
    parameters = [found.arrays[value] for value in outline.outputs["parameters"][name]]
    if not any(np.all(each == 1) for each in parameters):
        return False
    graph, own = outline.graph, outline.latents[name]
    smaller = (
        v for k, v in outline.latents.items() if outline.open[k].size < outline.open[name].size
    )
    scales = graph.depending_on(smaller) - graph.depending_on([own])
    noise = affine_values(graph, [own])
    for node in graph.nodes:
        is_product = node.name in ("mul", "dot_general") and noise.intersection(node.inputs)
        is_series = node.name == "scan" and own in node.inputs[node.params["num_consts"] :]
        if (is_product or is_series) and scales.intersection(node.inputs):
            return True
    return False


def effects(target: Target) -> list[str]:
    found = survey.of(target.program.computations.recordings, target.data)
    outline = found.outline

    def is_effect(name: str) -> bool:
        has_latent_prior = outline.varying.intersection(outline.outputs["parameters"][name])
        return bool(has_latent_prior) or _is_scaled_noise(found, name)

    return [name for name, like in outline.open.items() if like.size > 1 and is_effect(name)]
