"""Covariates, guidance and ground maps as further regressors of the growth."""
