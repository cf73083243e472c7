"""Covariates and guidance as further regressors of the growth, with a weight at each scale."""
