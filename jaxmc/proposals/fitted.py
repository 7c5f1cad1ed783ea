"""The proposals that users can have fitted to a target: `fit` and `laplace`."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmc.model.density import Density
from jaxmc.model.target import Target, prepared
from jaxmc.proposals import flow as flows
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.fitting import fit_mixture, strengthen
from jaxmc.proposals.modes import find_modes
from jaxmc.proposals.student import StudentMixture
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.control import stage
from jaxmc.runtime.errors import SamplingError
from jaxmc.runtime.pytrees import Array, Scalar, float_type, is_traced

# What each mixture from `fit` was fitted to. A copy is unknown here, and is checked like any other.
_origins: "weakref.WeakKeyDictionary[Any, Density]" = weakref.WeakKeyDictionary()


def _mixture_of(proposal: Proposal | None) -> Any:
    return proposal.mixture if isinstance(proposal, flows.Flow) else proposal


def _same(left: Array, right: Array) -> bool:
    if left is right or is_traced(left, right):
        return left is right
    return np.array_equal(left, right, equal_nan=True)


def same_density(first: Density, second: Density) -> bool:
    leaves = (jax.tree.leaves((each.data, each.guess)) for each in (first, second))
    return first.program is second.program and all(map(_same, *leaves))


def own_fit(proposal: Proposal | None, target: Density) -> StudentMixture | None:
    """A copy of the mixture within `proposal`, if `fit` made that for this very model and data."""
    mixture = _mixture_of(proposal)
    origin = _origins.get(mixture) if isinstance(mixture, StudentMixture) else None
    return mixture._replace() if origin is not None and same_density(origin, target) else None


def require_mode(mixture: StudentMixture, target: Target) -> None:
    if not is_traced(mixture) and not int(mixture.count):
        raise SamplingError(target.why_no_density())


def fit(
    key: jax.Array,
    target: Target,
    *,
    flow: bool | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Proposal:
    """Fit the default proposal: a Student-t for each mode, refined from weighted draws.

    Modes come from 16 starts of BFGS, or of an evolution strategy if there is no gradient. Each
    round then draws from the mixture and matches its masses, means and covariances to the tempered
    weighted draws. A tenth of every component has wider scales and 4 degrees of freedom, to bound
    the weights. A sampler that is given the result, for the same model and data, skips its own fit.

    Args:
        key: A PRNG key.
        target: What to fit.
        flow: Whether to go on to a normalising flow, for a skewed or curved density of up to 32
            continuous coordinates. By default it does so if the weight ESS is below a quarter of
            the draws. Under `jit`, `False` saves compiling a flow that may never be used.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        SamplingError: If no point of positive density is found. Under `jit` the proposal's draws
            are NaN instead.

    Examples:
        >>> proposal = jaxmc.proposals.fit(key, target)
        >>> bool(jaxmc.sir(jax.random.key(1), target, 4_000, proposal=proposal).reliable)
        True
    """
    stream = streams.fork(streams.from_key(key), "proposal")
    target = prepared(target, batch_size, mesh)
    if flow and not flows.suits(target):
        raise ValueError(
            f"flow=True needs at most {flows.MAX_SIZE} coordinates, all continuous. Use jaxmc.smc."
        )
    with bars.shown(progress):
        fitted = fit_mixture(streams.fork(stream, "fit"), target)
        require_mode(fitted.mixture, target)
        proposal = jax.device_put(strengthen(streams.fork(stream, "flow"), target, fitted, flow))
    _origins[_mixture_of(proposal)] = Density(
        target.data, target.guess, target.program, target.plan
    )
    return proposal


@stage("df")
def _heaviest(mixture: StudentMixture, df: float, inflation: Scalar) -> StudentMixture:
    slot = jnp.argmax(mixture.log_masses)
    single = StudentMixture.blank(mixture.geometry, 1).put(
        0, mixture.main, 0.0, mixture.anchors[slot]
    )
    return single._replace(
        df=df, widths=jnp.full(2, jnp.sqrt(inflation), float_type()), defence=0 * single.defence
    )


def laplace(
    key: jax.Array,
    target: Target,
    *,
    df: float = 4.0,
    inflation: float = 1.0,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> StudentMixture:
    """A multivariate Student-t at the heaviest mode, with scale matrix inflation · (−Hessian)⁻¹.

    The mode and the Hessian are those of the unconstrained density. With no gradient the shape
    comes from the search itself, and is rough. `mode(target)` on the result gives the mode.

    Args:
        key: A PRNG key, for the starts of the search.
        target: What to fit.
        df: Degrees of freedom. Fewer give heavier tails.
        inflation: Multiplies the scale matrix.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        SamplingError: If no point of positive density is found.

    Examples:
        >>> proposal = jaxmc.proposals.laplace(key, target, df=4, inflation=2)
        >>> round(float(proposal.mode(target)["mu"]), 2)
        1.0
    """
    stream = streams.fork(streams.from_key(key), "proposal")
    target = prepared(target, batch_size, mesh)
    df = arguments.scalar("df", df, positive=True)
    inflation = arguments.scalar("inflation", inflation, positive=True)
    if is_traced(df):
        raise TypeError(
            "df is part of the compiled program, so it cannot be traced. Close over it."
        )
    with bars.shown(progress):
        modes = find_modes(stream, target)
    require_mode(modes, target)
    return _heaviest(modes, df, inflation)
