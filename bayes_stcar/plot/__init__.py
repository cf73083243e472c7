"""Figures. Each function returns a Matplotlib figure, and needs the extra `plot`."""

from bayes_stcar.plot.charts import fan_chart, rank_histogram, reliability, skill
from bayes_stcar.plot.forecasts import animation, members, overview, probability, scans
from bayes_stcar.plot.inference import comparison, residuals
from bayes_stcar.plot.mechanics import correlation, growth, kernel_mean, motion, tracked_arrays

__all__ = [
    "animation",
    "comparison",
    "correlation",
    "fan_chart",
    "growth",
    "kernel_mean",
    "members",
    "motion",
    "overview",
    "probability",
    "rank_histogram",
    "reliability",
    "residuals",
    "scans",
    "skill",
    "tracked_arrays",
]
