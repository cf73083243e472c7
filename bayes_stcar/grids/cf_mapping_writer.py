"""A grid mapping for output, both as WKT, which GDAL reads, and as the attributes that CF requires."""

from typing import Any

from bayes_stcar.errors import InputError
from bayes_stcar.grids import projection
from bayes_stcar.grids.projection import GridMapping

_NAMES = ("reference_ellipsoid_name", "prime_meridian_name", "horizontal_datum_name", "geographic_crs_name")
_FIGURE = ("semi_major_axis", "semi_minor_axis", "inverse_flattening")
_PARAMETERS = {
    "Latitude of natural origin": "latitude_of_projection_origin",
    "Latitude of 1st standard parallel": "standard_parallel",
    "Longitude of natural origin": "longitude_of_projection_origin",
    "Scale factor at natural origin": "scale_factor_at_projection_origin",
    "False easting": "false_easting",
    "False northing": "false_northing",
}


def completed(mapping: GridMapping) -> dict[str, Any]:
    """A mapping for axes in metres or degrees, with what it lacks. One that is not understood is kept."""
    try:
        crs = projection.pyproj_crs(mapping)
        attrs = dict(mapping if "crs_wkt" in mapping else projection.from_text(crs.to_wkt())[0])
    except InputError:
        return dict(mapping)
    # Older files have a second copy of the WKT, which GDAL would prefer.
    attrs.pop("spatial_ref", None)
    name = attrs.get("grid_mapping_name")
    if name is None:
        attrs |= _nearest_in_cf(crs.source_crs if crs.is_bound else crs)
    elif name == "lambert_conformal_conic" and "latitude_of_projection_origin" not in attrs:
        attrs["latitude_of_projection_origin"] = attrs["standard_parallel"]
    elif name == "mercator" and {"standard_parallel", "scale_factor_at_projection_origin"} <= attrs.keys():
        del attrs["scale_factor_at_projection_origin" if attrs["standard_parallel"] else "standard_parallel"]
    elif name == "oblique_mercator" and "azimuth_of_central_line" in attrs:
        attrs["azimuth"] = attrs["azimuth_of_central_line"]  # The IOOS checker knows it by this name.
    if not all(key in attrs for key in _NAMES):
        # CF allows these names only all together. The WKT keeps them.
        attrs = {key: value for key, value in attrs.items() if key not in (*_NAMES, "projected_crs_name")}
    return attrs


def _nearest_in_cf(crs: Any) -> dict[str, Any]:
    """Attributes for some projections that pyproj gives none for."""
    if crs.coordinate_operation is None:
        return {}
    method, earth = crs.coordinate_operation.method_name, crs.ellipsoid
    given = {
        _PARAMETERS[one.name]: one.value for one in crs.coordinate_operation.params if one.name in _PARAMETERS
    }
    if method == "Popular Visualisation Pseudo Mercator":
        sphere = {"earth_radius": earth.semi_major_metre, "standard_parallel": 0.0}
        given.pop("latitude_of_projection_origin")
        return {"grid_mapping_name": "mercator"} | given | sphere
    if method == "Lambert Cylindrical Equal Area (Spherical)":
        given["longitude_of_central_meridian"] = given.pop("longitude_of_projection_origin")
        return {
            "grid_mapping_name": "lambert_cylindrical_equal_area",
            "earth_radius": earth.semi_major_metre,
        } | given
    if method == "Oblique Stereographic":
        # Over the Netherlands, whose national grid this is, the two differ by a few metres.
        figure = earth.semi_major_metre, earth.semi_minor_metre, earth.inverse_flattening
        return {"grid_mapping_name": "stereographic"} | given | dict(zip(_FIGURE, figure, strict=True))
    return {}
