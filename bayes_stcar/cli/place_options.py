"""The options that name places."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_stcar.errors import InputError

if TYPE_CHECKING:
    from bayes_stcar.products.places.place import Place


def add_place_options(group: argparse._ActionsContainer, *, points: bool = True) -> None:
    """`--places` and how to read it; with `points`, also `--lonlat` and `--point`, as lists of pairs."""
    add = group.add_argument
    add(
        "--places",
        type=Path,
        metavar="FILE",
        help="GeoJSON, a CSV of name, lon and lat, a shapefile or a GeoPackage",
    )
    add("--place-name", metavar="KEY", help="the property or column that names the places (name)")
    add("--place-layer", metavar="NAME", help="the layer of a GeoPackage, or the shapefile in a zip file")
    add("--place-crs", metavar="CRS", help="the places' coordinate system, such as EPSG:27700 (the file's)")
    add("--place-columns", nargs=2, metavar=("X", "Y"), help="the headings of a CSV's coordinates (lon lat)")
    if points:
        for flag, metavar, units in (
            ("--lonlat", ("LON", "LAT"), "degrees"),
            ("--point", ("X", "Y"), "the grid's units"),
        ):
            add(
                flag,
                type=float,
                nargs=2,
                action="append",
                metavar=metavar,
                help=f"a point in {units}; may be repeated",
            )


def places_from(args: argparse.Namespace, *, lonlat: bool = True) -> tuple["Place", ...]:
    """The places of `--places`, and then those of `--lonlat` if they are wanted. Empty if there are none."""
    options = {name: getattr(args, f"place_{name}") for name in ("name", "layer", "crs", "columns")}
    for name, value in options.items():
        if value is not None and not args.places:
            raise InputError(f"--place-{name} needs --places")
    pairs = getattr(args, "lonlat", None) if lonlat else None
    if not args.places and not pairs:
        return ()
    import shapely

    from bayes_stcar.products.places.place import Place
    from bayes_stcar.products.places.reader import read_places

    places = read_places(args.places, **options) if args.places else ()
    if pairs:
        points = {_lonlat_name(*pair): shapely.Point(pair) for pair in pairs}
        return read_places([*places, *map(Place, points, points.values())])
    return places


def _lonlat_name(longitude: float, latitude: float) -> str:
    """Such as `23.76E 61.5N`. A minus sign in front would make a spreadsheet take it for a formula."""
    across, up = "W" if longitude < 0 else "E", "S" if latitude < 0 else "N"
    return f"{abs(longitude):.10g}{across} {abs(latitude):.10g}{up}"
