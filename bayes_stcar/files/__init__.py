"""Paths, archives and what a file is; output that appears whole, with its format version."""
