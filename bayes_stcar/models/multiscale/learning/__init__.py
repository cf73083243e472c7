"""Learning the priors from many cycles of one radar."""
