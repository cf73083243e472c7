"""Places from a shapefile or a GeoPackage, which may be zipped. They need the extra `gis`."""

import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

import shapely

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.products.places import shapefile
from bayes_stcar.products.places.place import Layer, listed


def geopackage_layer(path: Path, layer: str | None) -> Layer:
    """The layer of this name, or else the only one that has geometries."""
    return _read(str(path.resolve()), layer)


def shapefile_layer(path: Path, layer: str | None) -> Layer:
    """The shapefile, with the parts that lie beside it."""
    _chosen([path.stem], layer)
    parts = {".shp": path.read_bytes()}
    for ending in shapefile.PARTS[1:]:
        for part in filter(Path.is_file, map(path.with_suffix, (ending.upper(), ending))):
            parts[ending] = part.read_bytes()
    return _read_parts(parts, str(path))


def zipped_layer(path: Path, layer: str | None) -> Layer:
    """One of the shapefiles in a zip file, or a layer of its one GeoPackage."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not PurePosixPath(name).name.startswith("._")]
            shapes = [name[:-4] for name in names if name.lower().endswith(".shp")]
            packages = [name for name in names if name.lower().endswith(".gpkg")]
            if not shapes and len(packages) == 1:
                return _read(f"/vsizip/{{{path.resolve()}}}/{packages[0]}", layer)
            if not shapes:
                raise InputError(f"it holds no shapefiles, and {len(packages) or 'no'} GeoPackages")
            short = [PurePosixPath(name).name for name in shapes]
            layers = short if len(set(short)) == len(short) else shapes
            stem = shapes[layers.index(_chosen(layers, layer))]
            parts = {
                name[-4:].lower(): archive.read(name)
                for name in names
                if name[:-4].lower() == stem.lower() and name[-4:].lower() in shapefile.PARTS
            }
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError("cannot be read: the zip file is truncated or damaged") from error
    except RuntimeError as error:  # A password, or a rare method of compression.
        raise InputError(f"cannot be read ({error})") from error
    return _read_parts(parts, f"{stem}.shp in {path}")


def _read_parts(parts: Mapping[str, bytes], label: str) -> Layer:
    with tempfile.TemporaryDirectory() as folder:
        for ending, content in shapefile.completed(parts, label).items():
            # GDAL fails on a .prj that is cut short, though `crs` could take its place.
            if content and (ending != ".prj" or content.count(b"[") == content.count(b"]")):
                Path(folder, f"places{ending}").write_bytes(content)
        # Places whose .prj is not read must not be taken for degrees.
        stated = parts.get(".prj", b"").decode("utf-8-sig", "replace").strip()
        return _read(str(Path(folder, "places.shp")), None, stated or None)


def _read(source: str, layer: str | None, stated_crs: str | None = None) -> Layer:
    pyogrio = import_extra("pyogrio", "gis")
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = [name for name, kind in pyogrio.list_layers(source) if kind is not None]
            about, _, shapes, columns = pyogrio.raw.read(
                source, layer=_chosen(layers, layer), force_2d=True, datetime_as_string=True
            )
        geometries = shapely.from_wkb(shapes, on_invalid="fix")
    except (RuntimeError, UnicodeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"cannot be read, and may be truncated or damaged ({error!s:.200})") from error
    fields = dict(zip(about["fields"], (column.tolist() for column in columns), strict=True))
    properties = [{name: values[row] for name, values in fields.items()} for row in range(len(geometries))]
    # A GeoPackage has to name a system, and has these for the case that there is none.
    is_undefined = "undefined" in str(about["crs"])[:40].lower()
    return Layer(geometries, properties, None if is_undefined else about["crs"] or stated_crs)


def _chosen(layers: Sequence[str], layer: str | None) -> str:
    if not layers:
        raise InputError("it holds no layers with geometries")
    if layer is None and len(layers) > 1:
        raise InputError(
            f"it holds {len(layers)} layers with geometries ({listed(layers)}): choose one with `layer`"
        )
    if layer is None or layer in layers:
        return layer or layers[0]
    for name in layers:
        if str(layer).lower().removesuffix(".shp") == name.lower():
            return name
    raise InputError(f"it has no layer with geometries called {layer!r}: there are {listed(layers, 40)}")
