"""How far a fit can be trusted: diagnostics, the point estimate beside Bayes, and the choice of a model."""

from bayes_stcar.workflow.comparison import Comparison, compare
from bayes_stcar.workflow.diagnosis import Diagnosis, diagnose, residuals
from bayes_stcar.workflow.prediction import Predictions, compare_predictions
from bayes_stcar.workflow.selection import rank_settings

__all__ = [
    "Comparison",
    "Diagnosis",
    "Predictions",
    "compare",
    "compare_predictions",
    "diagnose",
    "rank_settings",
    "residuals",
]
