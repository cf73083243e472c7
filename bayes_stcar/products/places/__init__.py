"""Named points and catchments: reading them, weighting pixels, and their tables."""
