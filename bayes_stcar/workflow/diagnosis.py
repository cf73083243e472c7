"""One verdict on a fit: did the sampler converge, and does the model describe the scans?"""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.fitting.arviz_groups import spread_draws
from bayes_stcar.fitting.fit import Fit, record_of
from bayes_stcar.runtime.threads import serial_libraries
from bayes_stcar.sampling.convergence import MAX_RHAT, MIN_ESS
from bayes_stcar.workflow.realism import MEASURES, log_ratios

_MIN_BFMI = 0.3
_CHANCE_SE = 3.5
_FEWEST_VALUES = 30
_TAIL_SD, _NORMAL_TAIL = 3.0, 0.0027
_LONGEST_LAG = 8

# With 100,000 residuals any departure is significant. These are sizes that would matter to a forecast.
_MATTERS = {
    "residual sd": 0.15,
    "spatial": 0.15,
    "temporal": 0.1,
    "skewness": 0.5,
    "share beyond 3 sd": 0.0073,
    "spread within a field": 0.15,
    "wet area": 0.25,
    "intense area": 0.5,
    "roughness": 0.25,
}
_SAMPLER_ADVICE = {
    "divergences": "Raise `target_accept` in Sampler to 0.95; if they stay, narrow any priors you widened.",
    "R-hat": "Run longer, as with Sampler(draws=2000, tune=1000), and look at arviz.plot_trace_dist.",
    "BFMI": "Warm up for longer, and look at arviz.plot_energy(fit.tree).",
}
_TAILS = (
    "Growth is not Gaussian: a few places change much faster than the rest. Intervals of the parameters are "
    "too narrow, and extremes may be forecast too seldom: see plot.reliability and plot.rank_histogram."
)
_DRAWS = (
    "Scans drawn from the model do not look like the real ones, so members will not either. Look at some "
    "from bayes_stcar.simulate(fit), and for clutter or a seam between radars, which bbox can cut out."
)
_MODEL_ADVICE = {
    **dict.fromkeys(MEASURES, _DRAWS),
    "residual sd": "The innovations have the wrong size. A point estimate's shortcuts can do this: try "
    'method="bayes"; if you replaced priors, check them with arviz.psense_summary.',
    "spatial": "Residuals are correlated in space, so the parameters' intervals are too narrow. {spatial}",
    "temporal": "Residuals are correlated from scan to scan. {temporal} Check plot.motion too.",
    "skewness": _TAILS,
    "share beyond 3 sd": _TAILS,
    "spread within a field": "Growth varies more, or less, across a field than in the model's replicates, so "
    'members will too. See arviz.plot_ppc_dist(fit.tree, var_names=["growth_anomaly"]). {spatial}',
}
_REMEDIES = {
    "paper": {
        "spatial": 'Arrays that overlap are smoother than a CAR field: keep overlap="thinned". Otherwise try '
        "another neighbour_radius or the multiscale model, and judge by rank_settings.",
        "temporal": 'Try another Paper(order=) with difference="one-step", and judge by rank_settings.',
    },
    "multiscale": {
        "spatial": "Look at plot.residuals for bands, clutter or a seam between radars, and cut it out with "
        "bbox; try coarsen=2 if the product was interpolated from a coarser grid.",
        "temporal": "Look at plot.residuals for echoes that stand still, as clutter and hill rain do.",
    },
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as a verdict, a table and advice.

    Attributes:
        checks: A row for each check, with its `value`, the range from `low` to `high` that
            passes, and `passed`, which is missing if there was too little to judge by.
        converged: Whether the sampler passed every check. None for a point estimate.
        fits_well: Whether the model passed every check that could be made.
        advice: What to try next, one item for each kind of failure.
    """

    checks: pd.DataFrame
    converged: bool | None
    fits_well: bool
    advice: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """The result in two sentences."""
        sampler = {
            True: "The sampler converged.",
            False: "The sampler did NOT converge.",
            None: "No sampler ran.",
        }
        residuals = self.checks.loc["model", "passed"]
        failed, made = list(residuals.index[~residuals.fillna(True)]), residuals.count()
        if not made:
            model = "There are too few residuals to judge the model."
        elif failed:
            model = f"The model fails {len(failed)} of {made} checks of its fit: {'; '.join(failed)}."
        else:
            model = f"The model passes all {made} checks of its fit."
        return f"{sampler[self.converged]} {model}"

    def _table(self) -> pd.DataFrame:
        def wanted(low: float, high: float) -> str:
            both = f"{low:.3g} to {high:.3g}"
            return f"<= {high:.3g}" if low == -np.inf else f">= {low:.3g}" if high == np.inf else both

        return pd.DataFrame(
            {
                "value": self.checks["value"].map(
                    lambda value: f"{value:.0f}" if value > 99 else f"{value:.4g}"
                ),
                "passes if": list(map(wanted, self.checks["low"], self.checks["high"])),
                "result": self.checks["passed"].map({True: "ok", False: "FAIL"}).fillna("too few"),
            }
        ).rename_axis([None, None])

    def __repr__(self) -> str:
        steps = [
            textwrap.fill(item, 100, initial_indent="- ", subsequent_indent="  ") for item in self.advice
        ]
        advice = ["", "What to try next:", *steps] if steps else []
        return "\n".join([textwrap.fill(self.verdict, 100), "", self._table().to_string(), *advice])

    def _repr_html_(self) -> str:
        steps = "".join(f"<li>{html.escape(item)}</li>" for item in self.advice)
        advice = f"<p>What to try next:</p><ul>{steps}</ul>" if steps else ""
        return f"<p><b>{html.escape(self.verdict)}</b></p>{self._table().to_html()}{advice}"


def diagnose(fit: Fit) -> Diagnosis:
    """Judge a fit's convergence and its residuals, and say what to try next.

    If the model holds, its whitened innovations are independent N(0, 1). A check on them fails
    when the departure is both large enough to matter and over 3.5 standard errors from chance.
    Whole scans drawn from the fit must have the wet area, intense area and roughness of the latest one.
    The paper's model is also held to replicates of its fields, each taken about its own mean.

    Raises:
        InputError: The fit is advection alone, which has nothing to judge.
    """
    model = residual_checks(residuals(fit)) | _predictive_checks(fit)
    sampler = _sampler_checks(fit) if fit.convergence else {}
    rows = {("sampler", name): row for name, row in sampler.items()}
    rows |= {("model", name): row for name, row in model.items()}
    checks = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), ["value", "low", "high"])
    passed = checks["value"].between(checks["low"], checks["high"]).astype("boolean")
    checks["passed"] = passed.mask(checks["value"].isna())

    advice = []
    for part, name in checks.index[~checks["passed"].fillna(True) | checks["value"].isna()]:
        if part == "sampler":
            advice.append(_SAMPLER_ADVICE.get(name, _SAMPLER_ADVICE["R-hat"]))
        elif not np.isnan(model[name][0]):
            advice.append(_MODEL_ADVICE[_kind(name)].format(**_REMEDIES[fit.model]))
    judged = checks.loc["model", "passed"].dropna()
    return Diagnosis(
        checks=checks,
        converged=bool(checks.loc["sampler", "passed"].fillna(False).all()) if sampler else None,
        fits_well=bool(len(judged) and judged.all()),
        advice=tuple(dict.fromkeys(advice)),
    )


def residuals(fit: Fit) -> xr.DataArray:
    """A fit's whitened innovations `(time, row, column)`, on axes in km, and NaN where unused."""
    record = record_of(fit)
    if not record.model.headline:
        raise InputError("this fit is advection alone, which has no parameters and no residuals to judge")
    with serial_libraries():
        return record.model.residuals(record.posterior).transpose("time", "row", "column")


def residual_checks(white: xr.DataArray) -> dict[str, tuple[float, float, float]]:
    """For each check, its value and the range that passes. The value is NaN if there is too little data."""
    values = white.values[np.isfinite(white.values)].astype(float)
    count = values.size if values.size >= _FEWEST_VALUES else np.nan
    variance = np.sum((values - values.sum() / count) ** 2) / count
    standard = (values - values.sum() / count) / np.sqrt(variance or np.nan)
    by_lag = spatial_correlations(white)

    def worst(lags: slice) -> tuple[float, float, float]:
        known = [pair for series in by_lag.values() for pair in series[lags] if not np.isnan(pair[0])]
        value, pairs = max(known, key=lambda pair: abs(pair[0]) * pair[1] ** 0.5, default=(np.nan, 1))
        return value, 0.0, pairs**-0.5

    later, pairs = lag_correlation(white.values, 0, 1)
    statistics = {
        "residual sd": (np.sqrt(np.sum(values**2) / count), 1.0, (2 * count) ** -0.5),
        "spatial correlation, adjacent": worst(slice(1)),
        "spatial correlation, further": worst(slice(1, None)),
        "temporal correlation": (later, 0.0, pairs**-0.5),
        "skewness": (np.sum(standard**3) / count, 0.0, (6 / count) ** 0.5),
        "share beyond 3 sd": (
            np.sum(abs(standard) > _TAIL_SD) / count,
            _NORMAL_TAIL,
            (_NORMAL_TAIL / count) ** 0.5,
        ),
    }
    checks = {}
    for name, (value, ideal, error) in statistics.items():
        margin = np.fmax(_MATTERS[_kind(name)], _CHANCE_SE * error)
        checks[name] = (value, -np.inf if name.startswith("share") else ideal - margin, ideal + margin)
    return checks


def spatial_correlations(white: xr.DataArray) -> dict[str, list[tuple[float, int]]]:
    """Along `row` and `column`: the correlation and the number of pairs, at 1, 2, ... cells apart."""
    return {
        dim: [lag_correlation(white.values, axis, lag) for lag in range(1, _LONGEST_LAG + 1)]
        for axis, dim in ((1, "row"), (2, "column"))
    }


def lag_correlation(values: np.ndarray, axis: int, lag: int) -> tuple[float, int]:
    """The correlation about zero of known values `lag` apart along an axis, and the number of pairs."""
    values = np.moveaxis(values, axis, 0)
    known = np.isfinite(values[lag:]) & np.isfinite(values[:-lag])
    first, second = values[lag:][known].astype(float), values[:-lag][known].astype(float)
    size = np.sqrt((first @ first) * (second @ second))
    if first.size < _FEWEST_VALUES or size == 0:
        return np.nan, _FEWEST_VALUES
    return float(first @ second / size), first.size


def _predictive_checks(fit: Fit) -> dict[str, tuple[float, float, float]]:
    """For each summary of the data: its value over that of replicates, and the range that passes."""
    ratios, model = {}, record_of(fit).model
    if model.checked:
        with serial_libraries():
            observed = model.observed()
            replicates = model.replicate(spread_draws(record_of(fit).posterior), fit.seed)
        for name, variable in model.checked.items():
            logs = xr.ufuncs.log(replicates[variable] / observed[variable])
            ratios[name] = logs.mean(observed[variable].dims).values
    checks = {}
    for name, logs in (ratios | log_ratios(fit)).items():
        reach = np.exp(np.fmax(np.log1p(_MATTERS[name]), _CHANCE_SE * logs.std()))
        checks[name] = (float(np.exp(-logs.mean())), 1 / reach, reach)
    return checks


def _kind(check: str) -> str:
    return check.partition(" correlation")[0]


def _sampler_checks(fit: Fit) -> dict[str, tuple[float, float, float]]:
    assert fit.convergence is not None
    checks = {
        "divergences": (float(fit.convergence.divergences), -np.inf, 0.0),
        "R-hat": (fit.convergence.max_rhat, -np.inf, MAX_RHAT),
        "bulk ESS": (fit.convergence.min_ess, MIN_ESS, np.inf),
    }
    # A user's own draws may come from a sampler that has no energy.
    if "energy" in (sample_stats := record_of(fit).sample_stats):
        energy = sample_stats["energy"].transpose("chain", "draw").values
        spread = ((energy - energy.mean(axis=1, keepdims=True)) ** 2).sum(axis=1)
        bfmi = (np.diff(energy) ** 2).sum(axis=1) / np.where(spread > 0, spread, np.nan)
        checks["BFMI"] = (bfmi.min(), _MIN_BFMI, np.inf)
    return checks
