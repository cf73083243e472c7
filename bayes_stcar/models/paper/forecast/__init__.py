"""From parameters to members."""
