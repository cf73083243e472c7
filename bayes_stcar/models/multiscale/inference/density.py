"""The fast path for priors of the default families: a region's data for `compiled_density`, and its draws."""

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from bayes_stcar.models.multiscale import hierarchy
from bayes_stcar.models.multiscale.constants import COMMON_STRETCH, SCATTER, Constants
from bayes_stcar.models.multiscale.data.statistics import REGRESSORS, Regressions
from bayes_stcar.models.multiscale.inference import compiled_density
from bayes_stcar.models.multiscale.inference.families import beta_shapes
from bayes_stcar.models.multiscale.inference.likelihood import STRETCH, stretch_precision
from bayes_stcar.runtime.nutpie_models import evaluate
from bayes_stcar.sampling.nuts import Sampler
from bayes_stcar.sampling.whitened import sample_whitened, set_frame

_MEANS = tuple(f"{name}_mean" for name in STRETCH)
OF_REGION = (*hierarchy.FAMILIES, *_MEANS, "amount_trend_standard")
OF_BANDS = (
    "memory_minutes",
    "innovation_db",
    "ground_share",
    "momentum_artanh",
    "third_lag_artanh",
    *STRETCH,
)
"""PyMC's free variables, in the compiled density's order."""
_LAWS = hierarchy.FAMILIES | dict.fromkeys(OF_BANDS[:2], "LogNormal")


def sample(
    state: xr.Dataset,
    estimate: xr.Dataset,
    step_minutes: float,
    constants: Constants,
    sampler: Sampler,
    seed: int,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior of one region, with the variables of `hierarchy.add_parameters`, and the sample_stats."""
    data = pack(state, step_minutes, constants)
    draws, sample_stats = sample_whitened(
        compiled_density.log_density, data, _start(data, estimate), sampler, seed
    )
    values = {}
    for name, place in _places(state.sizes["scale_km"]).items():
        constrain = {"LogNormal": np.exp, "Beta": expit}.get(_LAWS.get(name, ""), np.array)
        values[name] = constrain(draws[..., place])
    values |= {name: np.tanh(values[f"{name}_artanh"]) for name in ("momentum", "third_lag")}
    values["amount_trend"] = hierarchy.hourly_trend(values, step_minutes, constants)
    variables = {name: (("chain", "draw", "scale_km")[: value.ndim], value) for name, value in values.items()}
    return xr.Dataset(variables, sample_stats.coords), sample_stats


def informed(state: xr.Dataset, estimate: xr.Dataset, step_minutes: float, constants: Constants) -> list[str]:
    """Those of `hierarchy.FAMILIES` on which one region's likelihood depends, directly or through a band."""
    data = pack(state, step_minutes, constants)
    size = len(start := _start(data, estimate))
    set_frame(data, start, np.eye(size))
    data["shapes"], data["precision"] = 0, 0
    # With no priors left, the gradient at an arbitrary point is the likelihood's alone.
    used = evaluate(compiled_density.log_density, data, np.full(size, 0.01))[1] != 0
    parents, slopes = (data[name][:size][used] for name in ("parents", "slopes"))
    used[parents[slopes != 0]] = True
    return [name for name in hierarchy.FAMILIES if used[OF_REGION.index(name)]]


def pack(state: xr.Dataset, step_minutes: float, constants: Constants) -> np.ndarray:
    """One region's statistics and the priors, as the record that the compiled density reads."""
    data, regressions = np.zeros((), compiled_density.DATA), Regressions.stored(state)
    scans, bands = regressions.count.shape
    data["scans"], data["bands"], data["tendencies"] = scans, bands, state["tendencies"].values
    data["step_minutes"], data["trend_size"] = step_minutes, constants.trend_size
    data["size_error"] = state["size_error"].values
    data["rank"], data["third"] = regressions.rank[0, 0], regressions.third[0, 0]
    data["count"][:bands, :scans], data["residual"][:bands, :scans] = (
        regressions.count.T,
        regressions.residual.T,
    )
    for row in range(REGRESSORS):
        data["response"][:bands, :scans, row] = regressions.response[row].T
        data["root"][:bands, :scans, row, row:] = np.transpose(regressions.root[row])
    places = _places(bands)
    for name, seen in zip(STRETCH, np.nan_to_num(state["stretch"].values).T, strict=True):
        data["seen"][places[name]] = seen
        data["seen_precision"][places[name]] = stretch_precision(state, constants.stretch_drift)
    _pack_priors(data, places, np.log(state["scale_km"].values / hierarchy.REFERENCE_KM), constants)
    return data


def _pack_priors(
    data: np.ndarray, places: dict[str, int | slice], log_scale: np.ndarray, constants: Constants
) -> None:
    moments = {name: getattr(constants.priors, name) for name in hierarchy.FAMILIES}
    moments |= dict.fromkeys(_MEANS, (0.0, COMMON_STRETCH)) | {"amount_trend_standard": (0.0, 1.0)}
    for name, (mean, sd) in moments.items():
        if _LAWS.get(name) == "Beta":
            data["shapes"][places[name]] = beta_shapes(mean, sd)
        else:
            data["mean"][places[name]], data["precision"][places[name]] = mean, sd**-2
    rising, beyond = hierarchy.trend_shapes(log_scale, hierarchy.NUMPY)
    trends = {
        "memory_minutes": ("memory", {"memory_32km_minutes": 1, "memory_exponent": log_scale}),
        "innovation_db": ("innovation", {"innovation_32km_db": 1, "innovation_exponent": beyond}),
        "ground_share": ("ground", {"ground_share_mean": 1}),
        "momentum_artanh": ("momentum", {"momentum_32km": rising}),
        "third_lag_artanh": ("third", {"third_lag_32km": rising}),
    } | {name: ("stretch", {f"{name}_mean": 1}) for name in STRETCH}
    data["mean"][places["innovation_db"]] = hierarchy.finest_offsets(len(log_scale))
    for name, (scatter, slopes) in trends.items():
        data["precision"][places[name]] = SCATTER[scatter] ** -2
        for column, (parent, slope) in enumerate(slopes.items()):
            data["parents"][places[name], column], data["slopes"][places[name], column] = (
                places[parent],
                slope,
            )


def _places(bands: int) -> dict[str, int | slice]:
    """Where each variable lies among the compiled density's parameters."""
    places: dict[str, int | slice] = {name: place for place, name in enumerate(OF_REGION)}
    starts = {name: len(OF_REGION) + kind * bands for kind, name in enumerate(OF_BANDS)}
    return places | {name: slice(start, start + bands) for name, start in starts.items()}


def _start(data: np.ndarray, estimate: xr.Dataset) -> np.ndarray:
    """The point estimate of each band, and the centres of the priors of the rest."""
    point = {str(name): values.values for name, values in estimate.items()}
    point |= {f"{name}_artanh": np.arctanh(point[name]) for name in ("momentum", "third_lag")}
    shapes = data["shapes"][: len(OF_REGION)] + 1e-9
    regional = data["mean"][: len(OF_REGION)] + logit(shapes[:, 0] / shapes.sum(1))
    return np.hstack(
        [regional, *(np.log(point[name]) if name in _LAWS else point[name] for name in OF_BANDS)]
    )
