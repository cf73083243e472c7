"""NUTS, whitening and convergence. Nothing here knows of a model."""
