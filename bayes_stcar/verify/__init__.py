"""How good a nowcast was, and how far a fit can be trusted."""

from bayes_stcar.verify.comparison import Comparison, compare
from bayes_stcar.verify.diagnosis import Diagnosis, diagnose, residuals
from bayes_stcar.verify.scoring import Scoring, score_nowcast, score_table
from bayes_stcar.verify.selection import rank_settings

__all__ = [
    "Comparison",
    "Diagnosis",
    "Scoring",
    "compare",
    "diagnose",
    "rank_settings",
    "residuals",
    "score_nowcast",
    "score_table",
]
