"""The known cell, in GRIB2 as weather services write it. ecCodes says where each point is."""

import gzip
from functools import partial
from itertools import product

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


def changed(content, **keys):
    handle = eccodes.codes_new_from_message(content)
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)
    return eccodes.codes_get_message(handle)


def as_grib1(content, **keys):
    values = eccodes.codes_get_values(eccodes.codes_new_from_message(content))
    handle = eccodes.codes_new_from_message(changed(content, edition=1, **keys))
    eccodes.codes_set_values(handle, values)
    return eccodes.codes_get_message(handle)


def in_one_message(messages):
    """Sections 4 to 7 repeat. A bitmap after the first only refers to that one."""
    body = messages[0][16:-4]
    for content in messages[1:]:
        at = 16
        while at < len(content) - 4:
            section = content[at : (at := at + int.from_bytes(content[at : at + 4]))]
            body += b"\0\0\0\6\6\xfe" if section[4:6] == b"\6\0" else section * (section[4] > 3)
    return messages[0][:8] + (len(body) + 20).to_bytes(8) + body + b"7777"


@pytest.mark.parametrize(
    "shares",
    [
        {65: 0.5, 66: 0.3, 75: 0.2},
        {9: 0.6, 10: 0.4, 66: 0.3},
        {77: 0.4, 76: 0.3, 56: 0.2, 55: 0.1},
        {52: 1, 65: 0.5, 66: 0.2},
    ],
    ids=str,
)
def test_parts_are_added_unless_another_parameter_holds_them(tmp_path, cell, message, shares):
    for number, share in shares.items():
        steps = (message(0, hour, (1, number), convert=partial(np.multiply, share)) for hour in range(7))
        (tmp_path / f"{number}.grib2").write_bytes(b"".join(steps))
    cell.check(cell.supplied(guidance=tmp_path), MIDDLES, 60)
    (tmp_path / "all").write_bytes(b"".join(path.read_bytes() for path in tmp_path.glob("*.grib2")))
    cell.check(cell.supplied(guidance=tmp_path / "all"), MIDDLES, 60)


@pytest.mark.parametrize(
    ("grid", "table", "shares", "more"),
    [
        (DEGREES, 2, {61: 1}, {"centre": 85}),
        (ROTATED, 2, {62: 0.7, 63: 0.3}, {"centre": 78, "unitOfTimeRange": 0}),
        (LAMBERT, 253, {181: 0.5, 184: 0.3, 201: 0.2}, {"centre": 233, "indicatorOfTypeOfLevel": 105}),
        (DEGREES, 128, {228: 0.001}, {"centre": 98, "timeRangeIndicator": 10}),
    ],
    ids=["AROME", "COSMO", "HARMONIE", "ECMWF"],
)
def test_grib1(tmp_path, cell, message, grid, table, shares, more):
    parts, in_minutes = [], "unitOfTimeRange" in more
    for hour, (indicator, share) in product(range(1, 5), shares.items()):
        content = message(0, hour, (0, 0), grid=grid, convert=partial(np.multiply, share))
        keys = {"table2Version": table, "indicatorOfParameter": indicator, "unitOfTimeRange": 1}
        keys |= {"timeRangeIndicator": 4, "P1": 0, "P2": hour * (60 if in_minutes else 1)}
        parts.append(
            as_grib1(changed(content, productDefinitionTemplateNumber=0), **keys | more) + bytes(1500)
        )
    (tmp_path / "run").write_bytes(b"".join(parts))
    cell.check(cell.supplied(guidance=tmp_path / "run", steps=6), MIDDLES[:3], 60)


@pytest.mark.parametrize("padding", [1021, 1022, 1023, 2047])
def test_no_length_of_padding_hides_the_later_messages(tmp_path, cell, message, padding):
    (tmp_path / "run").write_bytes(b"".join(message(0, hour) + bytes(padding) for hour in range(1, 5)))
    cell.check(cell.supplied(guidance=tmp_path / "run", steps=6), MIDDLES[:3], 60)


def test_a_covariate_that_has_only_a_spread(tmp_path, cell, message, refusal):
    spread = changed(message(0, 3, (0, 0), None), productDefinitionTemplateNumber=2, derivedForecast=4)
    (path := tmp_path / "spread.grib2").write_bytes(spread)
    assert "only probabilities, percentiles or spreads" in refusal(cell.supplied, covariates=path)


@pytest.mark.parametrize("bitmap", [0, 1])
def test_all_the_steps_in_one_message(tmp_path, cell, message, bitmap):
    def masked(values):
        return np.where(np.arange(len(values)) < 61 * bitmap, 9999, values)

    steps = [message(hour, hour + 1, convert=masked, bitmapPresent=bitmap) for hour in range(6)]
    (tmp_path / "run.gz").write_bytes(gzip.compress(in_one_message(steps)))
    cell.check(cell.supplied(guidance=tmp_path / "run.gz"), MIDDLES, 60)


def test_the_lambert_grid_of_a_limited_area_model(tmp_path, cell, message):
    keys = LAMBERT | {"gridDefinitionTemplateNumber": 33, "Nux": 80, "Nuy": 80, "Ncx": 8, "Ncy": 8}
    (tmp_path / "run").write_bytes(b"".join(message(0, hour, grid=keys) for hour in range(7)))
    cell.check(cell.supplied(guidance=tmp_path), MIDDLES, 60)


@pytest.mark.parametrize("apart", [False, True], ids=["one file", "a file each"])
def test_the_lowest_height_is_read_among_levels_of_other_kinds(tmp_path, cell, message, apart):
    for surface, level, share in [(20, 263, 3), (103, 4000, 2), (105, 1, 4), (103, 1000, 1)]:
        keys = {"typeOfFirstFixedSurface": surface, "level": level, "convert": partial(np.multiply, share)}
        with (tmp_path / f"run{level * apart}").open("ab") as file:
            file.writelines(message(hour, hour, (1, 7), None, **keys) for hour in range(7))
    cell.check(cell.supplied(guidance=tmp_path), np.arange(-60, 181, 60), 0)


def test_a_native_grid_is_placed_once_its_centres_come(tmp_path, cell, message, refusal):
    longitude, latitude = np.meshgrid(np.arange(-3, 3, 0.03), np.arange(50, 54, 0.018))
    longitude[::2] += 0.015

    def on_cells(content, values):
        count = values.size
        handle = eccodes.codes_new_from_message(
            changed(content, gridDefinitionTemplateNumber=101, numberOfDataPoints=count, numberOfValues=count)
        )
        eccodes.codes_set(handle, "bitsPerValue", 16)
        eccodes.codes_set_values(handle, values.ravel())
        return eccodes.codes_get_message(handle)

    for hour in range(7):
        total = sum((cell.mean(longitude, latitude, n, n + 1) for n in range(hour)), 0 * latitude)
        (tmp_path / f"f{hour}.grib2").write_bytes(on_cells(message(0, hour, (1, 52)), total))
    assert "clat and clon" in refusal(cell.supplied, guidance=tmp_path)
    centres = (
        on_cells(message(0, 0, (191, n), None), values) for n, values in ((1, latitude), (2, longitude))
    )
    (tmp_path / "constants").write_bytes(b"".join(centres))
    cell.check(cell.supplied(guidance=tmp_path), MIDDLES, 60)


def test_a_reduced_gaussian_grid(tmp_path, cell):
    parts = []
    for hour in range(7):
        handle = eccodes.codes_grib_new_from_samples("reduced_gg_pl_80_grib2")
        keys = {"parameterCategory": 1, "parameterNumber": 7, "dataDate": 20240601, "dataTime": 600}
        for key, value in (keys | {"forecastTime": hour, "bitsPerValue": 16}).items():
            eccodes.codes_set(handle, key, value)
        longitude, latitude = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
        eccodes.codes_set_values(handle, (latitude + 20 * np.sin(np.radians(longitude))).clip(0) / 3600)
        parts.append(eccodes.codes_get_message(handle))
    (tmp_path / "run").write_bytes(b"".join(parts))
    found = cell.supplied(guidance=tmp_path)
    assert not found.warnings
    rate = cell.to_rate(found.predictors.guidance.dbz[0, 0])
    assert rate.mean() == pytest.approx(52, abs=0.6) and rate[0, -1] > rate[0, 0] > rate[-1, 0]
