"""Finding forecasts and scans, and putting them on the same pixels and times."""
