"""From a file to its fields, with their times, members, levels and period."""
