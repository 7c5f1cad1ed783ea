"""A fit that was exported to ArviZ, as a result again."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from jaxmc.diagnostics import estimates, precision, verdicts
from jaxmc.diagnostics.estimates import Estimate, Weighting
from jaxmc.diagnostics.report import Report
from jaxmc.diagnostics.verdicts import Diagnostics, Problem, Verdict
from jaxmc.model import observations
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target, prepared
from jaxmc.results import export, naming
from jaxmc.results.delivery import deliver
from jaxmc.results.draws import Draws
from jaxmc.results.weighted import result_of
from jaxmc.runtime.pytrees import Array, float_type, is_traced, length

SLACK = 0.005  # in a log density, beside its rounding
MOST_ASTRAY = 0.05  # of the draws; a chain's own figure has more digits in the neck of a funnel
REMEDY = "Pass the target that was fitted: the same model, priors and data."


def _opened(data: Any) -> Any:
    if isinstance(data, str | os.PathLike):
        import arviz

        data = arviz.from_netcdf(os.fspath(data))
    version = getattr(getattr(data, "posterior", None), "attrs", {}).get("jaxmc_format")
    if version is None:
        raise ValueError(
            "data must be what a result's to_arviz gave, or the path of its netCDF file. For a run "
            "of NumPyro's MCMC, use jaxmc.from_mcmc."
        )
    if version > export.FORMAT_VERSION:
        raise ValueError(f"data has format {version}, of a later jaxmc. Upgrade jaxmc to read it.")
    if "lp" not in getattr(data, "sample_stats", ()):
        raise ValueError(
            "data has no lp in sample_stats to check the target by. Fit it again, starting from "
            "these draws with init=."
        )
    return data


def _rows(variable: Any, are_chains: bool) -> np.ndarray:
    """Chains are interleaved. Other draws stay in their order."""
    array = variable.transpose(*naming.SAMPLE_DIMS[:: -1 if are_chains else 1], ...).values
    return array.reshape(-1, *array.shape[2:])


def _draws(posterior: Any, target: Target, are_chains: bool) -> Values:
    """Of the sites that both have."""
    info = target.program.info
    found = {}
    for name, like in (info.outputs | info.recovered).items():
        if hasattr(like, "shape") and (label := naming.variable_of(name)) in posterior:
            found[name] = _rows(posterior[label], are_chains).astype(like.dtype)
            if found[name].shape[1:] != like.shape:
                raise ValueError(
                    f"Site {name!r} has shape {found[name].shape[1:]} in data, and {like.shape} in "
                    f"the target. {REMEDY}"
                )
        elif name in target.layout.slices:
            raise ValueError(f"data has no draws of the latent site {name!r}. {REMEDY}")
    return found


def _replayed(target: Target, unknowns: Values) -> tuple[Values, Array]:
    latents = target.layout.latents_in(unknowns)
    values = target.program.outputs(latents, target.data)
    if unknowns.keys() > latents.keys():
        trace = target.program.computations.trace_at(target.data, unknowns)
        values |= {name: trace[name]["value"] for name in target.program.info.recovered}
    return values, target.density_of(latents)


def _require_same_density(recorded: np.ndarray, computed: np.ndarray, noise: float) -> None:
    eps = max(np.finfo(each.dtype).eps for each in (recorded, computed))
    slack = SLACK + 4 * noise + 16 * eps * np.abs(recorded)
    gaps = np.abs(np.where(recorded == computed, 0, recorded - computed))
    if np.mean(~(gaps <= slack)) > MOST_ASTRAY:
        raise ValueError(
            f"The target's log density differs from the lp of data, by {np.median(gaps):.3g} at a "
            f"typical draw. {REMEDY} To change them, use jaxmc.reweight or refit with init=."
        )


def _require_same_data(data: Any, target: Target) -> None:
    kept: Any = getattr(data, "observed_data", ())
    for name, each in observations.of(target).items():
        if (label := naming.variable_of(name)) in kept and kept[label].size == each.value.size:
            old, new = np.ravel(kept[label]).astype(float), export.as_data(each).ravel()
            if not np.all(np.isclose(old, new, 1e-5, 0) | np.isnan(new)):
                raise ValueError(f"Site {name!r} observes other values than it did. {REMEDY}")


def _weighting(data: Any, attributes: dict[str, Any], num_chains: int) -> Weighting:
    if "ancestor" in data.sample_stats:
        labels = np.unique(_rows(data.sample_stats["ancestor"], False), return_inverse=True)[1]
        return Weighting(lineage=labels.astype(np.int32))
    if num_chains:
        return Weighting(num_chains=num_chains)
    size = attributes.get("num_draws", data.sample_stats["lp"].size)
    return Weighting(inflation=np.asarray(max(size / attributes["ess"], 1), float_type()))


def _report(attributes: dict[str, Any], latents: Values, weighting: Weighting) -> Report:
    def figure(name: str) -> Array:
        value = np.asarray(attributes[name])
        return value.astype(jax.dtypes.canonicalize_dtype(value.dtype))

    ess = figure("ess").astype(float_type())
    size = length(latents)
    if size != attributes.get("num_draws"):  # some may have been dropped since
        ess = np.minimum(ess, estimates.worst_ess(latents, weighting))
    names = (field.name for field in dataclasses.fields(Diagnostics))
    figures = Diagnostics(**{name: figure(name) for name in names if name in attributes})
    evidence = None
    if "log_evidence" in attributes:
        is_reliable = np.asarray(
            bool(attributes.get("log_evidence_reliable", attributes["reliable"]))
        )
        evidence = Estimate(
            figure("log_evidence"), figure("log_evidence_standard_error"), is_reliable
        )
    is_reliable = np.asarray(bool(attributes["reliable"]))
    problems = {
        Problem.INHERITED: ~is_reliable,
        Problem.LOW_ESS: is_reliable & verdicts.too_few(ess, size),
    }
    return Report(ess, Verdict.of(problems), figures, evidence)


def _restored(data: Any, target: Target) -> Draws:
    attributes = dict(data.posterior.attrs)
    # Format 1 does not say, but only chains have an R-hat.
    had_chains = "r_hat" in attributes and attributes["method"] != "hmc in each mode"
    are_chains = attributes.get("has_chains", had_chains) and "ancestor" not in data.sample_stats
    draws = _draws(data.posterior, target, are_chains)
    statistics = {
        name: _rows(each, are_chains)
        for name, each in data.sample_stats.data_vars.items()
        if name != "ancestor"
    }
    if length(draws) != len(statistics["lp"]):
        raise ValueError("The posterior and sample_stats of data have different numbers of draws.")
    unknowns = {name: draws[name] for name in target.program.unknown_shapes if name in draws}
    values, lp = jax.device_get(target.map(_replayed, unknowns))
    _require_same_data(data, target)
    _require_same_density(statistics["lp"], lp, attributes.get("rounding_error", 0))
    for name in draws.keys() - unknowns.keys():
        old, new = (np.asarray(each[name], float) for each in (draws, values))
        if (
            np.mean(~np.isclose(old, new, 1e-3, 1e-3 * np.nanstd(old), equal_nan=True))
            > MOST_ASTRAY
        ):
            raise ValueError(f"The target gives site {name!r} other values than data has. {REMEDY}")
    weighting = _weighting(data, attributes, data.posterior.sizes["chain"] if are_chains else 0)
    report = _report(attributes, target.layout.latents_in(values), weighting)
    texts = {
        name: tuple(attributes.get(name, "").splitlines()) for name in ("attempts", "problems")
    }
    fields = {
        "attempts": texts["attempts"],
        "_inherited": texts["problems"],
        "_statistics": statistics,
    }
    return deliver(
        result_of(attributes["method"], target, values | draws, report, weighting, **fields)
    )


def from_arviz(data: Any, target: Target) -> Draws:
    """A saved fit as a result again, for prediction, scores and refits. It keeps its verdict.

    The target must give the log density that was saved with each draw. A weighted result comes back
    as its resampled draws. No chains or proposal are saved, so the result cannot be extended.

    Args:
        data: What `to_arviz` gave, or the path of a netCDF file of that.
        target: The target that was fitted, made again.

    Raises:
        ValueError: If the target has other sites, data or priors, or jaxmc did not write `data`.

    Examples:
        >>> _ = jaxmc.sample(key, target).to_arviz().to_netcdf("fit.nc")
        >>> kept = jaxmc.from_arviz("fit.nc", target)
        >>> bool(kept.reliable), kept.predict(key, y)["y"].shape
        (True, (4000, 3))
    """
    data = _opened(data)
    target = prepared(target)
    if is_traced(target):
        raise ValueError("from_arviz needs a target that jit or vmap has not traced.")
    is_wider = data.sample_stats["lp"].dtype.itemsize > float_type().itemsize
    if not is_wider or (wide := precision.same_in_float64(target)) is None:
        return _restored(data, target)
    with jax.enable_x64(True):
        return precision.as_numpy(_restored(data, wide))
