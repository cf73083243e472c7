"""The known cell, in GRIB2 as weather services write it. ecCodes says where each point is."""

import gzip

import numpy as np
import pyproj  # noqa: F401  It has to be loaded before ecCodes.
import pytest

eccodes = pytest.importorskip("eccodes")

MIDDLES = np.arange(-90, 151, 60)
DEGREES = {
    "Ni": 61,
    "Nj": 67,
    "longitudeOfFirstGridPointInDegrees": 357.0,
    "longitudeOfLastGridPointInDegrees": 3.0,
    "latitudeOfFirstGridPointInDegrees": 53.96,
    "latitudeOfLastGridPointInDegrees": 50.0,
    "iDirectionIncrementInDegrees": 0.1,
    "jDirectionIncrementInDegrees": 0.06,
}
ROTATED = {
    "gridDefinitionTemplateNumber": 1,
    "Ni": 81,
    "Nj": 81,
    "jScansPositively": 1,
    "latitudeOfSouthernPoleInDegrees": -40.0,
    "longitudeOfSouthernPoleInDegrees": 10.0,
    "longitudeOfFirstGridPointInDegrees": 352.0,
    "longitudeOfLastGridPointInDegrees": 356.0,
    "latitudeOfFirstGridPointInDegrees": 0.4,
    "latitudeOfLastGridPointInDegrees": 4.4,
    "iDirectionIncrementInDegrees": 0.05,
    "jDirectionIncrementInDegrees": 0.05,
}
LAMBERT = {
    "gridDefinitionTemplateNumber": 30,
    "shapeOfTheEarth": 6,
    "Nx": 80,
    "Ny": 80,
    "jScansPositively": 1,
    "longitudeOfFirstGridPointInDegrees": 357.6,
    "latitudeOfFirstGridPointInDegrees": 50.0,
    "LoVInDegrees": 8.0,
    "LaDInDegrees": 52.0,
    "Latin1InDegrees": 52.0,
    "Latin2InDegrees": 52.0,
    "DxInMetres": 5000,
    "DyInMetres": 5000,
}


@pytest.fixture
def message(cell):
    def make(start, end, parameter=(1, 8), process=1, grid=DEGREES, member=None, convert=None, **more):
        """The cell from `start` to `end` hours into the run: a sum, a mean (0), or an instant (None)."""
        handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
        template = {(0, 0): 0, (0, 1): 1, (1, 0): 8, (1, 1): 11}[process is not None, member is not None]
        keys = grid | {"productDefinitionTemplateNumber": template, "dataDate": 20240601, "dataTime": 600}
        keys |= {"parameterCategory": parameter[0], "parameterNumber": parameter[1], "bitsPerValue": 12}
        keys |= {"indicatorOfUnitOfTimeRange": 0, "forecastTime": round(60 * start)}
        if process is not None:
            keys |= {"typeOfStatisticalProcessing": process, "indicatorOfUnitForTimeRange": 0}
            keys |= {"lengthOfTimeRange": round(60 * (end - start))}
            clock = (2024, 6, 1, 6 + int(end), round(end % 1 * 60), 0)
            parts = ("year", "month", "day", "hour", "minute", "second")
            keys |= {f"{part}OfEndOfOverallTimeInterval": n for part, n in zip(parts, clock, strict=True)}
        for key, value in (keys | ({} if member is None else {"perturbationNumber": member}) | more).items():
            eccodes.codes_set(handle, key, value)
        eccodes.codes_set_values(handle, np.zeros(grid.get("Ni", 80) * grid.get("Nj", 80)))
        points = [eccodes.codes_get_array(handle, name) for name in ("longitudes", "latitudes")]
        values = cell.mean(*points, start, end) * (end - start if process == 1 else 1 / 3600) * (member or 1)
        eccodes.codes_set(handle, "bitsPerValue", 12)
        eccodes.codes_set_values(handle, convert(values) if convert else values)
        content = eccodes.codes_get_message(handle)
        eccodes.codes_release(handle)
        return content

    return make


@pytest.mark.parametrize("grid", [DEGREES, ROTATED, LAMBERT], ids=["degrees", "rotated", "lambert"])
def test_a_total_since_the_start_among_other_parameters(tmp_path, cell, message, grid):
    for hour in range(7):
        others = [message(hour, hour, one, None, grid, convert=np.ones_like) for one in ((0, 0), (16, 5))]
        convective = message(0, hour, (1, 10), grid=grid, convert=np.zeros_like)
        total = message(0, hour, (1, 52), grid=grid) if hour else b""
        (tmp_path / f"f{hour:03}.grib2").write_bytes(b"".join([*others, convective, total]))
        (tmp_path / f"f{hour:03}.grib2.idx").write_text("1:0:d=2024060106")
    cell.check(cell.supplied(guidance=tmp_path), MIDDLES, 60)


@pytest.mark.parametrize(("parameter", "process"), [((1, 8), 1), ((1, 7), 0)])
def test_buckets_of_sums_or_means(tmp_path, cell, message, parameter, process):
    spans = [((hour - 1) // 3 * 3, hour) for hour in range(1, 7)] + [(0, 5), (0, 6)]
    content = b"".join(message(*span, parameter, process) for span in spans)
    (tmp_path / "run.gz").write_bytes(gzip.compress(content))
    cell.check(cell.supplied(guidance=tmp_path / "run.gz"), MIDDLES, 60)


def test_an_ensemble_of_quarter_hours(tmp_path, cell, message):
    for member in (1, 2):
        steps = (message(n / 4, (n + 1) / 4, member=member) for n in range(8, 20))
        (tmp_path / f"{'ba'[member - 1]}.grib2").write_bytes(b"".join(steps))
    cell.check(cell.supplied(guidance=tmp_path), np.arange(-37.5, 120, 15), 15, scales=(1, 2))


def test_ecmwf_totals_in_metres(tmp_path, cell, message):
    local = {"centre": 98, "localTablesVersion": 1}
    steps = (message(0, hour, (1, 193), convert=lambda mm: mm / 1000, **local) for hour in range(7))
    (tmp_path / "run.grib2").write_bytes(b"".join(steps))
    for variable in (None, "tp"):
        cell.check(cell.supplied(guidance=tmp_path / "run.grib2", guidance_variable=variable), MIDDLES, 60)


def test_reflectivity_by_name(tmp_path, cell, message, refusal):
    def dbz(flux):
        return np.maximum(10 * np.log10(200 * (3600 * flux + 1e-9) ** 1.6), -10)

    echo = [message(hour, hour, (16, 5), None, convert=dbz) for hour in range(7)]
    (path := tmp_path / "run.grib2").write_bytes(b"".join([message(0, 6, convert=np.zeros_like), *echo]))
    cell.check(cell.supplied(guidance=path, guidance_variable="refc"), np.arange(-60, 181, 60), 0)
    assert "REFC" in refusal(cell.supplied, guidance=path, guidance_variable="prate")
    path.write_bytes(message(0, 0, (0, 0), None))
    assert "no total precipitation" in refusal(cell.supplied, guidance=path)
