"""From a fit to members, in memory, NetCDF or Zarr."""
