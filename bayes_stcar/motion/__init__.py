"""Motion: TREC, the continuity constraint, trajectories and advection.

A motion field is a float32 array `(2, row, column)`: the velocity in rows and columns per time step.
"""

from bayes_stcar.motion.field import estimate_motion
from bayes_stcar.motion.settings import Tracking
from bayes_stcar.motion.trajectories import departures, sample, translate

__all__ = ["Tracking", "departures", "estimate_motion", "sample", "translate"]
