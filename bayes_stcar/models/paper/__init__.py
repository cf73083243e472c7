"""The STCAR model of Liu, Gopal and Kalagnanam. docs/paper-model.md gives its equations."""

from bayes_stcar.models.paper.model import PaperModel
from bayes_stcar.models.paper.settings import Paper

__all__ = ["Paper", "PaperModel"]
