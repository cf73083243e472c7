"""Grids, projections, datums, regions and regridding. Nothing here knows of rain."""
