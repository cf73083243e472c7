"""From scans to the latent field and the statistics that the likelihood reads."""
