"""What all long work shares: checked arguments, threads, progress and warnings."""
