"""Bayesian radar nowcasting with space-time conditional autoregressive (STCAR) models."""

__version__ = "0.1.0"
