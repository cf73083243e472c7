"""Where compiled code is kept. A cache that is read-only or damaged costs time, and nothing else."""
