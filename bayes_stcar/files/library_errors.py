"""What the errors of other libraries mean. This is the only place that reads the text of an error.

netCDF4 and h5py give unlike faults one type and no error number, so only their words tell them apart.
"""

import re

_LONGEST_DETAIL = 160


def detail(error: BaseException) -> str:
    """What a library says of its error, short enough to quote in a one-line message."""
    return (getattr(error, "strerror", None) or str(error)).strip().partition("\n")[0][:_LONGEST_DETAIL]


def is_failed_write(error: Exception) -> bool:
    """Whether the disk is at fault. NetCDF and HDF5 report a full one as a bare `RuntimeError`."""
    return isinstance(error, OSError) or bool(re.search("NetCDF|errno|Can't|Unable to", str(error)))


def is_open_with_lock(error: OSError) -> bool:
    """Whether HDF5 refused to open a file without a lock, because this process has it open with one."""
    return "locking" in str(error)
