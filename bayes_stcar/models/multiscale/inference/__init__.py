"""From the statistics to a point estimate and a posterior."""
