"""How often the 90% intervals of the weights of a covariate and of guidance hold their true values.

    python benchmarks/weight_coverage.py [--simulations 40]

The scans are simulated pixel by pixel, and go through the whole fit. The command exits with 1 unless
each kind of weight is covered at least 85% of the time, with a root mean square error under 0.06.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_stcar import Multiscale, Sampler
from bayes_stcar.models.multiscale.model import MultiscaleModel
from bayes_stcar.models.multiscale.scales import Scales, to_pixels
from bayes_stcar.models.multiscale.weighting import weights
from bayes_stcar.predictors.fields import Covariate, Guidance, Predictors
from bayes_stcar.radar.window import Window

SIDE, SCANS, SPIN_UP, STEP_MINUTES, PIXEL_KM = 96, 10, 20, 15.0, (2.0, 2.0)
SCALES = Scales((SIDE, SIDE), PIXEL_KM)


def simulate(random: np.random.Generator) -> tuple[Window, Predictors, dict[str, np.ndarray]]:
    """Still rain everywhere. The covariate drives its growth, and the guidance is a part of it."""
    bands, log_scale = len(SCALES.km), np.log(SCALES.km / 32)
    drive = random.normal(0, 0.15, bands)
    share = expit(random.normal(-0.5, 1) + 0.6 * log_scale + random.normal(0, 0.6, bands))
    memory = np.exp(-STEP_MINUTES / 30 * (SCALES.km / 32) ** -0.5)[SCALES.band]
    size = SCALES.relative_sd / np.sqrt(SCALES.counts)[SCALES.band]
    covariate, guidance, rest = np.zeros((3, SPIN_UP + SCANS, SIDE, SIDE))
    for step in range(1, SPIN_UP + SCANS):
        new = size * random.standard_normal((3, SIDE, SIDE))
        covariate[step] = memory * covariate[step - 1] + new[0]
        guidance[step] = memory * guidance[step - 1] + new[1]
        rest[step] = memory * rest[step - 1] + drive[SCALES.band] * covariate[step - 1]
        rest[step] += np.sqrt(1 - share**2)[SCALES.band] * new[2]
    fields = to_pixels(np.stack([rest + share[SCALES.band] * guidance, covariate, guidance])[:, SPIN_UP:])
    # Weights are for fields that are scaled to the size of the radar's.
    sizes = np.array([fields[0, -6:].std(), fields[1, -6:].std(), fields[2].std()])
    scans, covariate, guidance = (35 + 4 * fields / sizes[:, None, None, None]).astype(np.float32)
    truth = {
        "covariate_weight": drive * sizes[1] / sizes[0],
        "covariate_change_weight": np.zeros(bands),
        "guidance_weight": share * sizes[2] / sizes[0],
    }
    minutes = STEP_MINUTES * np.arange(1 - SCANS, 1)
    times = np.datetime64("2024-06-01T12:00", "ns") + minutes.astype("timedelta64[m]")
    predictors = Predictors({"aloft": Covariate(covariate)}, Guidance(guidance[None], minutes, 0 * minutes))
    return Window(scans, times, STEP_MINUTES, PIXEL_KM), predictors, truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--simulations", type=int, default=40)
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(parser.parse_args().simulations):
        window, predictors, truth = simulate(np.random.default_rng(seed))
        model = MultiscaleModel.prepare(window, Multiscale(), np.zeros((2, SIDE, SIDE), "f4"), predictors)
        posterior, _ = weights.sample(model.evidence, {}, Sampler(draws=500, chains=2), seed)
        for name, values in truth.items():
            low, middle, high = (
                posterior[name].squeeze().quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
            )
            columns = {
                "covered": (low <= values) & (values <= high),
                "error": middle - values,
                "width": high - low,
            }
            rows.append(pd.DataFrame(columns | {"weight": name, "scale_km": SCALES.km}))
    table = pd.concat(rows)
    print(table.groupby(["weight", "scale_km"]).mean().round(3), "\n")
    overall = table.assign(error=table["error"] ** 2).groupby("weight")[["covered", "error"]].mean()
    print((overall := overall.assign(error=overall["error"] ** 0.5)).round(3))
    raise SystemExit(not ((overall["covered"] >= 0.85) & (overall["error"] < 0.06)).all())


if __name__ == "__main__":
    main()
