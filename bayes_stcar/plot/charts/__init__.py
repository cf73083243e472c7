"""Charts of series, scores and fits."""
