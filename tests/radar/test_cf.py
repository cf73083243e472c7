import gzip

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.grids.grid import pixel_km
from bayes_stcar.radar import open_radar
from bayes_stcar.radar.window import make_window

MINUTE = np.timedelta64(1, "m")


@pytest.fixture
def read(tmp_path):
    """Save, and open the file."""

    def saved(data, file_format="NETCDF4", **options):
        data.to_netcdf(tmp_path / "radar.nc", format=file_format, engine="netcdf4")
        return open_radar(tmp_path / "radar.nc", **options)

    return saved


@given(
    order=st.permutations(["time", "y", "x"]),
    shuffle=st.permutations(range(4)),
    flips=st.sets(st.sampled_from("xy")),
    in_km=st.booleans(),
    dtype=st.sampled_from(["f4", "f8"]),
    names=st.sampled_from(
        [("time", "y", "x"), ("TIME", "Y", "X"), ("t", "northing", "easting"), ("date", "yc", "xc")]
    ),
    height=st.sampled_from([None, 0, 1, 3]),
    packed=st.booleans(),
    file_format=st.sampled_from([None, "NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"]),
)
def test_the_same_scans_give_the_same_window_however_saved(
    tmp_path_factory, make_scans, order, shuffle, flips, in_km, dtype, names, height, packed, file_format
):
    scans = make_scans()
    saved = scans.isel(time=list(shuffle), **dict.fromkeys(flips, slice(None, None, -1))).transpose(*order)
    for axis in "xy":
        values = (saved[axis].values / (1000 if in_km else 1)).astype(dtype)
        saved[axis] = (axis, values, {"units": "km" if in_km else "metres"})
    saved = saved.rename(dict(zip(scans.dims, names, strict=True))).rename("DBZH")
    if height is not None:
        saved = saved.expand_dims("height", height)
    if packed:
        saved.encoding = {"dtype": "int16", "scale_factor": 0.5, "add_offset": -32.0, "_FillValue": -1}
    source = saved
    if file_format:
        saved.to_netcdf(
            source := tmp_path_factory.mktemp("cf") / "a.nc", format=file_format, engine="netcdf4"
        )
    window = make_window(open_radar(source), 4)
    assert window.dbz.tobytes() == scans.values.tobytes()
    assert_array_equal(window.times, scans.time)
    assert (window.pixel_km, window.step_minutes) == ((2.0, 1.0), 5.0)


@given(west=st.integers(-17000, 35000), south=st.integers(-6000, 6000))
def test_pixel_size_in_degrees_survives_float32(make_scans, west, south):
    scans = make_scans(minutes=[0], shape=(200, 200)).rename(x="lon", y="lat")
    sizes = set()
    for dtype in ("f4", "f8"):
        axes = {
            name: ((start + 0.5 + np.arange(200)) / 100).astype(dtype)
            for name, start in (("lon", west), ("lat", south))
        }
        sizes.add(pixel_km(open_radar(scans.assign_coords(axes))))
    ((height, width),) = sizes
    assert_allclose([height, width], [1.112, 1.112 * np.cos(np.radians(south / 100 + 1))], rtol=2e-3)


@pytest.mark.parametrize(
    ("units", "per_mm_h"),
    [
        *(
            (text, 1)
            for text in (
                "mm/h",
                "mm h-1",
                "mm hr^-1",
                "MM/HR",
                "millimeters per hour",
                "kg m-2 h-1",
                "mm h⁻¹",
            )
        ),
        *((text, 1 / 3600) for text in ("kg m-2 s-1", "kg m**-2 s**-1", "kg/m2/s", "mm/s", "kg.m-2.s-1")),
        ("m s-1", 1 / 3.6e6),
        ("mm/5min", 1 / 12),
        ("mm/day", 24),
        ("in/hr", 1 / 25.4),
        ("0.01 mm/h", 100),
    ],
)
def test_rain_rate_units(scans, as_rate, units, per_mm_h):
    rain = (as_rate(scans) * per_mm_h).rename("rain").assign_attrs(units=units)
    assert_allclose(open_radar(rain), scans, atol=1e-4)


def test_linear_reflectivity_and_weak_echo(scans):
    assert_allclose(open_radar((10 ** (scans / 10)).assign_attrs(units="mm6 m-3")), scans, atol=1e-4)
    for no_echo in (-32, -np.inf):
        assert_array_equal(open_radar(scans.where(scans != 0, no_echo)), scans)


@pytest.mark.parametrize("stated", ["bounds", "start_time", "cell_methods", "attribute", "option"])
def test_an_accumulation_uses_its_own_period_and_not_the_step(read, scans, as_rate, stated):
    data = (as_rate(scans) / 2).assign_attrs(units="kg m-2").to_dataset(name="precipitation")
    data.time.encoding["units"] = "minutes since 2024-01-01"
    starts = data.time.values - 30 * MINUTE
    if stated == "bounds":
        data["edges"] = ("time", "nv"), np.stack([starts, data.time.values], 1)
        data.time.attrs["bounds"] = "edges"
    elif stated == "start_time":
        data["start_time"] = "time", starts
    elif stated == "cell_methods":
        data.precipitation.attrs["cell_methods"] = "time: sum (interval: 5 minutes comment: 30 minutes)"
    elif stated == "attribute":
        data.attrs["accumulation_period"] = "PT30M"
    options = {"units": "mm/30min"} if stated == "option" else {}
    assert_allclose(read(data, **options), scans, atol=1e-4)
    assert_allclose(open_radar(data, **options), scans, atol=1e-4)


def test_an_accumulation_with_no_period(scans, as_rate, refusal):
    rain = (as_rate(scans) / 12).assign_attrs(units="mm")
    with pytest.warns(NowcastWarning, match="5 minutes between scans"):
        assert_allclose(open_radar(rain), scans, atol=1e-4)
    assert "`units='mm/5min'`" in refusal(open_radar, rain[:1])


@pytest.mark.parametrize(
    ("attrs", "missing", "dry"),
    [
        ({"_FillValue": 255, "_Undetect": 254}, 255, 254),
        ({"missing_value": 255}, 255, 0),
        ({"valid_range": np.uint8([0, 250])}, 253, 0),
        ({"valid_max": 93.0}, 253, 0),
        ({"valid_min": np.uint8(1), "_Undetect": 0, "_FillValue": 255}, 255, 0),
        ({"flag_values": np.uint8([251, 252]), "flag_meanings": "no_echo no_coverage"}, 252, 251),
    ],
)
def test_marks_in_packed_integers(read, tmp_path, scans, attrs, missing, dry):
    stored = scans.copy(
        data=np.select([scans.isnull(), scans == 0], [missing, dry], (scans + 32) * 2).astype("u1")
    )
    stored.attrs |= attrs | {"scale_factor": 0.5, "add_offset": -32.0}
    assert_array_equal(read(stored), scans)
    assert_array_equal(open_radar(xr.load_dataset(tmp_path / "radar.nc")), scans)


def test_unsigned_bytes_in_netcdf3(read, scans):
    stored = scans.copy(data=((scans + 32) * 2).fillna(255).values.astype("u1").view("i1"))
    stored.attrs |= {"_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 0.5, "add_offset": -32.0}
    assert_array_equal(read(stored, "NETCDF3_CLASSIC"), scans)


def test_undeclared_marks_are_missing(scans):
    assert_array_equal(open_radar(scans.fillna(-9999)), scans)
    with pytest.warns(NowcastWarning, match="taken as missing"):
        assert_array_equal(open_radar(scans.fillna(255)), scans)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr(tmp_path, scans, zarr_format):
    pytest.importorskip("zarr")
    encoding = {"reflectivity": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    scans.to_dataset().to_zarr(
        tmp_path / "store", zarr_format=zarr_format, consolidated=False, encoding=encoding
    )
    for source in (tmp_path / "store", tmp_path):
        found = open_radar(source)
        assert_array_equal(found, scans)
        assert_array_equal(found.time, scans.time)


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_gzipped_netcdf(tmp_path, read, scans, file_format):
    read(scans, file_format)
    (path := tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "radar.nc").read_bytes()))
    assert_array_equal(open_radar(path), scans)


@pytest.mark.parametrize("way", ["scalar", "variable", "attribute", "name", "text", "float days", "noleap"])
def test_where_a_single_scan_keeps_its_time(tmp_path, scans, way):
    data = scans[1].drop_vars("time").to_dataset()
    time = scans.time.values[1]
    if way == "scalar":
        data = data.assign_coords(time=time, start_time=time - 5 * MINUTE, forecast_reference_time=time)
    elif way == "variable":
        data["obs"] = "one", [time]
    elif way == "attribute":
        data.attrs["time_coverage_end"] = "2024-06-01T14:05:00+02:00"
    elif way == "text":
        data["time"] = "2024-06-01T12:05:00Z"
    elif way == "float days":
        data["time"] = (), 45442 + 725 / 1440, {"units": "Days since 1900-01-01 00:00:00 UTC"}
    elif way == "noleap":
        data["time"] = (), 725, {"units": "minutes since 2024-06-01", "calendar": "noleap"}
    data.to_netcdf(path := tmp_path / ("radar_20240601_1205.nc" if way == "name" else "a.nc"))
    assert_array_equal(open_radar(path).time, [time])


def test_choosing_the_variable(read, refusal, scans):
    data = scans.to_dataset().assign(
        wind=scans.assign_attrs(units="m s-1"), terrain=scans[0].assign_attrs(units="m")
    )
    assert_array_equal(read(data), scans)
    assert "'wind' (m s-1)" in refusal(read, data[["wind", "terrain"]])
    assert "not described as reflectivity or rain" in refusal(read, data, variable="wind")
    data["raw"] = (scans + 1).assign_attrs(units="dBZ")
    assert "`variable`" in refusal(read, data)
    assert_array_equal(read(data, variable="RAW"), scans + 1)
    assert "no gridded variable 'other'" in refusal(read, data, variable="other")


def test_units_are_never_guessed(read, refusal, scans):
    assert "`units`" in refusal(read, scans.drop_attrs(deep=False))
    assert "units 'K'" in refusal(read, scans.assign_attrs(units="K"))
    assert_array_equal(read(scans.drop_attrs(deep=False), units="dBZ"), scans)
    bare = scans.assign_coords(x=scans.x.values, y=scans.y.values)[:, ::-1]
    assert "`pixel_km`" in refusal(read, bare)
    assert_array_equal(read(bare, pixel_km=(2, 1)), scans)


def test_levels_give_the_column_maximum_and_members_are_refused(scans, refusal):
    with pytest.warns(NowcastWarning, match="maximum of each column"):
        assert_array_equal(open_radar(xr.concat([scans / 2, scans], "z").assign_attrs(units="dBZ")), scans)
    assert "'member'" in refusal(open_radar, xr.concat([scans, scans], "member"))


def test_two_dimensional_longitudes_and_latitudes(read, scans):
    project = pyproj.Proj("+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000")
    longitude, latitude = project(*np.meshgrid(scans.x, scans.y), inverse=True)
    meshed = scans.assign_coords(lon=(("y", "x"), longitude), lat=(("y", "x"), latitude))
    assert_array_equal(read(meshed.reset_coords()).x, scans.x)
    with pytest.warns(NowcastWarning, match="no projection"):
        found = read(meshed.drop_vars(["x", "y"])[:, ::-1])
    assert_array_equal(found, scans)
    assert_allclose(pixel_km(found), (2, 1), rtol=0.01)

    longitude, latitude = np.meshgrid(np.arange(16) / 10, 50 - np.arange(12) / 10)
    unnamed = scans.drop_vars(["x", "y"]).rename(y="j", x="i")
    unnamed = unnamed.assign_coords(lon=(("j", "i"), longitude), lat=(("j", "i"), latitude))
    for found in (read(unnamed), read(unnamed.transpose("time", "i", "j"))):
        assert_array_equal(found, scans)
        assert_array_equal(found.y, latitude[:, 0])


def test_axes_without_units_take_those_of_the_projection(read, scans):
    data = scans.assign_coords(x=scans.x.values, y=scans.y.values).to_dataset()
    found = read(data.assign_attrs(projection="+proj=laea +lat_0=55 +lon_0=10"))
    assert pixel_km(found) == (2, 1)
    assert found.crs.grid_mapping_name == "lambert_azimuthal_equal_area"


def test_projection_text_completes_a_grid_mapping_and_a_bad_one_is_dropped(read, scans):
    def mapping(text):
        attrs = {"grid_mapping_name": "stereographic", "proj4": text}
        return read(scans.assign_coords(projection=((), 0, attrs))).crs.attrs

    assert mapping("+proj=stere +lat_0=50 +R=6370040")["semi_major_axis"] == 6370040
    with pytest.warns(NowcastWarning, match="not understood.*`projection`"):
        found = read(scans.assign_coords(projection=((), 0, {"proj4": "+proj=unknown"})))
    assert "crs" not in found.coords


def test_uneven_axes_and_polar_sweeps_are_refused(read, refusal, scans):
    assert "not evenly spaced" in refusal(read, scans.drop_isel(x=[5, 6]))
    assert "Py-ART or wradlib" in refusal(read, scans.rename(y="azimuth", x="range"))


@pytest.mark.parametrize("unlimited", [(), ("time",)])
@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
def test_a_truncated_file_is_refused_wherever_it_was_cut(tmp_path, refusal, scans, file_format, unlimited):
    scans.to_netcdf(path := tmp_path / "a.nc", format=file_format, engine="netcdf4", unlimited_dims=unlimited)
    assert_array_equal(open_radar(path), scans)
    whole = path.read_bytes()
    for length in (20, 200, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        assert refusal(open_radar, path).startswith(f"{path}: it is truncated")


def test_a_grid_past_the_size_limit_is_refused_from_its_header(tmp_path, refusal):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as dataset:
        for name, size in (("time", 3), ("y", 200_000), ("x", 200_000)):
            dataset.createDimension(name, size)
        dataset.createVariable("dbz", "f4", ("time", "y", "x"), chunksizes=(1, 100, 100)).units = "dBZ"
    assert "past the size limit of 100,000,000" in refusal(open_radar, tmp_path / "a.nc")


@pytest.mark.parametrize(
    "attrs", [{"long_name": "MergedReflectivityQCComposite"}, {"Grib2_Parameter": [209, 11, 0]}]
)
def test_no_echo_in_mrms_is_dry_though_it_is_declared_missing(read, scans, attrs):
    marked = scans.where(scans != 0, -99).fillna(-999).assign_attrs(units="dBZ", missing_value=-99.0, **attrs)
    marked.encoding["_FillValue"] = None
    assert_array_equal(read(marked), scans)
