"""Writing files safely, and marking them as ours."""
