"""The likelihood, the point estimates and the fast sampler."""
