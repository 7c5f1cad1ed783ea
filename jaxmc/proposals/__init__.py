"""Proposals for importance and rejection sampling, and moves for Metropolis–Hastings."""

from jaxmc.proposals.base import Proposal
from jaxmc.proposals.fitted import fit, laplace
from jaxmc.proposals.guides import from_guide
from jaxmc.proposals.moves import conditional, random_walk
from jaxmc.proposals.nested.fitting import nested_laplace
from jaxmc.proposals.supplied import prior

__all__ = [
    "Proposal",
    "conditional",
    "fit",
    "from_guide",
    "laplace",
    "nested_laplace",
    "prior",
    "random_walk",
]
