"""GRIB messages, read through ecCodes."""
