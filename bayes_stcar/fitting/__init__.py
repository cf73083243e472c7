"""From scans to a fit, and its file."""
