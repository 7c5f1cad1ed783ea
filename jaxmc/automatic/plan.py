"""From a model's structure to the methods that `sample` tries, in order. Nothing is evaluated."""

import enum
from typing import NamedTuple

from jaxmc.diagnostics.verdicts import Problem
from jaxmc.marginal.field import Field
from jaxmc.model.target import Target
from jaxmc.proposals import flow
from jaxmc.proposals.default import LARGE, SMALL
from jaxmc.runtime.errors import Unsuitable
from jaxmc.tempering import smc

MOST_COEFFICIENTS = 200  # beyond them a dense fit has too few draws for its covariance
SQUARES_PER_ROW = 8  # about where a logistic regression's fit costs as much as its chains
CHEAP_MODEL = 3_000  # a gradient's cost, at which the whole budget of SMC takes some seconds
NONE = Problem(0)
SEVERAL_MODES = Problem.UNMIXED | Problem.UNWEIGHED
POOR_WEIGHTS = Problem.HEAVY_TAIL | Problem.LOW_ESS
FUNNEL = Problem.FUNNEL | Problem.DIVERGENT


class Method(enum.Enum):
    MIXTURE = "sir with a Student-t mixture"
    FLOW = "sir with a flow"
    NESTED = "sir with a nested Laplace proposal"
    MARGINAL = "smc with the field integrated out"
    CHAINS = "hmc"
    MODES = "hmc in each mode"
    SMC = "smc"


class Step(NamedTuple):
    method: Method
    only_after: Problem = NONE  # one of these, if there are any
    unless: Problem = NONE

    def is_due(self, seen: Problem) -> bool:
        """After earlier steps that have failed with these problems."""
        return not seen & self.unless and bool(seen & self.only_after or not self.only_after)


class Structure(NamedTuple):
    size: int  # coordinates
    is_hierarchical: bool = False
    has_field: bool = False  # with hyperparameters
    num_rows: float = 0  # of the design matrix, if it is a regression with no hyperparameters
    starts_from_prior: bool = True  # whether SMC can
    is_cheap: bool = True
    suits_a_flow: bool = False

    @classmethod
    def of(cls, target: Target) -> "Structure":
        size, program = target.layout.size, target.program
        plain = cls(
            size,
            program.info.hierarchical,
            starts_from_prior=smc.starts_from_prior(target),
            is_cheap=program.gradient_cost <= CHEAP_MODEL,
            suits_a_flow=flow.suits(target),
        )
        if plain.suits_a_mixture:
            return plain
        try:
            field = Field.of(program)
        except Unsuitable:
            return plain
        if field.num_hyperparameters:
            return plain._replace(has_field=field.acts_as_effects)
        return plain._replace(num_rows=program.largest_matrix / size)

    @property
    def hopeless(self) -> Problem:
        """No method is good at sharing out the orders of labels, so only a cheap try is made."""
        return NONE if self.is_cheap and self.size <= LARGE else Problem.RELABELLED

    @property
    def suits_a_mixture(self) -> bool:
        """A regression's log weights have a variance of about size² / rows."""
        is_nearly_normal = self.size**2 <= SQUARES_PER_ROW * self.num_rows
        is_small = self.size <= SMALL and not self.is_hierarchical
        return is_small or (is_nearly_normal and self.size <= MOST_COEFFICIENTS)


def plan(structure: Structure) -> list[Step]:
    """Weights, then chains, and then what can weigh the modes that those have found."""
    modes = Step(Method.MODES, SEVERAL_MODES, unless=Problem.RELABELLED)
    hopeless = structure.hopeless
    tempering = Step(Method.SMC, unless=hopeless)
    if structure.suits_a_mixture:
        steps = [Step(Method.MIXTURE)]
        if structure.suits_a_flow and not structure.is_cheap:  # else chains are the quicker
            steps += [Step(Method.FLOW, POOR_WEIGHTS, unless=Problem.MISSED_MODE | FUNNEL)]
        steps += [Step(Method.CHAINS, unless=Problem.MISSED_MODE), modes]
    else:
        nested = [Step(Method.NESTED), Step(Method.MARGINAL, POOR_WEIGHTS)]
        steps = nested * structure.has_field + [Step(Method.CHAINS), modes]
        steps += [Step(Method.MIXTURE, SEVERAL_MODES, hopeless)] * (structure.size <= LARGE)
        tempering = tempering._replace(only_after=SEVERAL_MODES)
    if structure.starts_from_prior:
        return [*steps, tempering]
    # Only the prior leads into a funnel's neck, and a large model has no fit to start from.
    from_a_fit = tempering._replace(unless=hopeless | FUNNEL)
    return steps + [from_a_fit] * (structure.size <= LARGE)
