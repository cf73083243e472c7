"""Maps. The folder is not called `maps`, because `plot.maps` is a function."""
