"""From parameters to whole fields: members of a forecast, and simulated scans."""
