"""How far a fit can be trusted: diagnostics, the point estimate beside Bayes, and the choice of settings."""

from bayes_stcar.workflow.comparison import Comparison, compare
from bayes_stcar.workflow.diagnosis import Diagnosis, diagnose, residuals
from bayes_stcar.workflow.selection import rank_settings

__all__ = ["Comparison", "Diagnosis", "compare", "diagnose", "rank_settings", "residuals"]
