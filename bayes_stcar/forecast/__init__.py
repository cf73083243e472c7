"""Import paths of release 0.1."""
