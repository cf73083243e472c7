"""The scores, and the sums from which they are pooled."""
