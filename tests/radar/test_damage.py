"""Truncated and bit-flipped files end in a result or an `InputError`, never in a crash or a hang."""

import bz2
import gzip
import io
import lzma
import shutil
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pyproj
import pytest

BARE = {"units": "dBZ", "pixel_km": 1, "step_minutes": 5}
COPIES = 60

# A crash in a C library would take pytest with it, so the copies are read in a process of their own.
READER = f"""
import faulthandler, pathlib, sys, warnings
from bayes_stcar import InputError, open_radar
warnings.simplefilter("ignore")
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    print(path.name, end=" ", flush=True)
    faulthandler.dump_traceback_later(120, exit=True)
    try:
        open_radar(path, **({BARE} if path.name.startswith("npy") else {{}}))
        print("read")
    except InputError as error:
        print("refused" if str(error).isprintable() and str(error).startswith(str(path)) else repr(error))
"""


def repacked(content, packing, edition=2):
    eccodes = pytest.importorskip("eccodes")
    handle = eccodes.codes_new_from_message(content)
    eccodes.codes_set(handle, "edition", edition)
    eccodes.codes_set(handle, "packingType", f"grid_{packing}")
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


@pytest.fixture
def originals(tmp_path, scans, dbz, packed, odim, knmi, write_hdf5, write_tiff, message, radolan):
    """A sound file of each format and wrapping."""
    path, found = tmp_path / "original", {}
    mapped = scans.assign_coords(crs=((), 0, pyproj.CRS("+proj=laea +lat_0=55 +lon_0=10").to_cf()))
    mapped.to_netcdf(path, format="NETCDF3_CLASSIC", engine="netcdf4")
    found["netcdf3"] = path.read_bytes()
    mapped.to_netcdf(path, encoding={"reflectivity": {"zlib": True}}, engine="netcdf4")
    found["netcdf4"] = path.read_bytes()
    found["odim_with_heaps"] = write_hdf5(path, odim, lambda value: value).read_bytes()
    found["odim"] = write_hdf5(path, odim).read_bytes()
    found["knmi"] = write_hdf5(path, knmi).read_bytes()
    found["geotiff"] = write_tiff(dbz, units=["dBZ"], tags={"time": "2024-06-01T12:00"}).read_bytes()
    found["grib"] = message(dbz, (0, 16, 5))
    found["grib1"] = repacked(message(dbz / 3600, (0, 1, 7)), "simple", edition=1)
    for packing in ("png", "jpeg", "complex_spatial_differencing"):
        found[f"grib_{packing}"] = repacked(message(np.nan_to_num(dbz), (0, 16, 5), bitsPerValue=16), packing)
    found["radolan"] = radolan(np.zeros((900, 900), "u1"), "RX", precision=0)
    comments = "# obstime 202406011200\n# param Reflectivity\n# metersperpixel_x 999\n# metersperpixel_y 999"
    found["pgm"] = f"P5\n{comments}\n16 12\n255\n".encode() + packed.tobytes()
    np.save(buffer := io.BytesIO(), scans.values)
    found["npy"] = buffer.getvalue()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("a.pgm"), found["pgm"], zipfile.ZIP_DEFLATED)
    found["zip"] = path.read_bytes()
    with tarfile.open(path, "w") as archive:
        entry = tarfile.TarInfo("a.pgm")
        entry.size = len(found["pgm"])
        archive.addfile(entry, io.BytesIO(found["pgm"]))
    found["tar"] = path.read_bytes()
    packers = {
        "gzip": lambda content: gzip.compress(content, mtime=0),
        "bzip2": bz2.compress,
        "xz": lzma.compress,
    }
    return found | {name: pack(found["tar" if name == "bzip2" else "pgm"]) for name, pack in packers.items()}


def damaged(content, random, count):
    """Cut copies, and copies with bits flipped. Half of the flips are near the start, where headers are."""
    for number in range(count):
        copy = bytearray(content)
        if number % 4 == 0:
            del copy[random.integers(len(copy)) :]
        else:
            reach = min(len(copy), 200) if number % 2 else len(copy)
            for position in random.integers(reach, size=random.choice([1, 1, 3, 10])):
                copy[position] ^= 1 << random.integers(8)
        yield copy


def outcomes(folder):
    run = subprocess.run([sys.executable, "-c", READER, folder], capture_output=True, text=True, check=False)
    assert run.returncode == 0, f"{run.stdout.splitlines()[-1:]}: {run.stderr[-2000:]}"
    return dict(line.split(" ", 1) for line in run.stdout.splitlines())


def test_damaged_copies_of_every_format(tmp_path, originals):
    (folder := tmp_path / "copies").mkdir()
    for name, content in originals.items():
        (folder / name).write_bytes(content)
        for number, copy in enumerate(damaged(content, np.random.default_rng(0), COPIES)):
            (folder / f"{name}-{number}").write_bytes(copy)
    found = outcomes(folder)
    assert len(found) == len(originals) * (COPIES + 1)
    assert {found[name] for name in originals} == {"read"}
    assert set(found.values()) == {"read", "refused"}


def test_every_bit_where_a_c_library_would_crash_or_hang(tmp_path, originals):
    """The sizes in a GRIB message, the head of an HDF5 heap, and the type of an attribute of text."""
    marks = {"netcdf4": (b"GCOL", 8, 32), "odim_with_heaps": (b"projdef", 8, 12)}
    marks |= {name: (b"GRIB", 143, 200) for name in originals if name.startswith("grib_")}
    marks["grib1"] = (b"GRIB", 4, 130)
    (folder := tmp_path / "copies").mkdir()
    for name, (mark, first, last) in marks.items():
        start = originals[name].index(mark)
        for bit in range(8 * (start + first), 8 * (start + last)):
            copy = bytearray(originals[name])
            copy[bit // 8] ^= 1 << bit % 8
            (folder / f"{name}-{bit}").write_bytes(copy)
    assert set(outcomes(folder).values()) == {"read", "refused"}


def test_damaged_zarr_stores(tmp_path, scans):
    pytest.importorskip("zarr")
    scans.to_dataset().to_zarr(store := tmp_path / "store", consolidated=False)
    (folder := tmp_path / "copies").mkdir()
    for index, part in enumerate(sorted(path for path in store.rglob("*") if path.is_file())):
        for number, copy in enumerate(damaged(part.read_bytes(), np.random.default_rng(index), 8)):
            target = shutil.copytree(store, folder / f"{index}-{number}")
            (target / part.relative_to(store)).write_bytes(copy)
    assert set(outcomes(folder).values()) == {"read", "refused"}
