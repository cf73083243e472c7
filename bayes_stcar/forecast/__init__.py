"""From scans to a fit, from a fit to members, and from members to files."""
