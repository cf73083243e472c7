"""NetCDF files, Zarr stores and xarray objects that follow the CF conventions, closely or loosely."""
