"""Work that runs unattended: nowcast files, the live cycle, hindcasts, Dask and pysteps pipelines."""
