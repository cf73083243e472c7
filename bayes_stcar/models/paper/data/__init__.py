"""From scans to the growth of pixel arrays, and the statistics that the likelihood reads."""
