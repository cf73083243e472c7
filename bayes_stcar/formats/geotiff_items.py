"""The metadata items of a GeoTIFF, which may hold ODIM's attributes."""

import html
import re
from typing import Any

from bayes_stcar.errors import InputError
from bayes_stcar.formats.odim_attributes import NAMES, QUANTITY_UNITS, TIME_PREFIXES, Layer, preferred

type Items = dict[str, str]
"""Metadata by name, in lower-case letters and digits. An item's unit is under its name and `unit`."""

_ODIM_PATH = re.compile(r"(dataset\d+)(data\d+)?(?!\d)")
_QUALITY_PATH = re.compile(r"dataset\d+(data\d+)?quality\d")
_QUALITY = re.compile(r"QIND|QUALITY\d*")


def of_bands(image: Any, xml: str) -> dict[int, Items]:
    """The items of each band, laid over those of the file. `xml` is the `GDAL_METADATA` tag."""
    shared = _xml_items(xml) | _items(image.tags())
    return {band: shared | _band_items(image, band) for band in image.indexes}


def odim_layers(bands: dict[int, Items], variable: str | None) -> tuple[dict[int, Layer], tuple[str, ...]]:
    """ODIM's attributes of each band, and a warning if it is not clear which image a band was.

    GDAL copies the attributes of every image of an ODIM file, as in `dataset1_data1_what_gain`,
    whichever of the images it copies.
    """
    layers, cautions = {}, tuple[str, ...]()
    for band, items in bands.items():
        images = _images(items)
        label = (items.get("quantity") or items.get("description", "")).upper()
        if len(images) == len(bands) and not any(one.quantity == label for one in images if label):
            images = [images[band - 1]]
        named = [one for one in images if one.is_named(label)] if label else []
        named = named or [one for one in images if variable and one.is_named(variable)]
        best = preferred(one.quantity for one in images)
        image = next(one for one in named or images if named or best in (None, one.quantity))
        others = [one for one in images if one.quantity in QUANTITY_UNITS and one is not image]
        if others and not named:
            cautions = (
                f"its items describe several ODIM images, and it is read as {image.path} ({image.quantity}); "
                f"`variable={others[0].path!r}` reads it as {others[0].quantity}",
            )
        elif not (named or _is_quantity(label)) and (images[1:] or any(map(_QUALITY_PATH.match, items))):
            cautions = (
                f"it is read as {image.quantity}, but its items also describe other ODIM images, such as "
                f"quality, and do not say which it holds; `variable={image.quantity!r}` confirms it",
            )
        layers[band] = _with_own_items(image, items)
    return layers, cautions


def _images(items: Items) -> list[Layer]:
    def attributes_of(path: str) -> dict[str, Any]:
        prefix = _key(path)
        return {name: text for name, key in _KEYS.items() if (text := items.get(prefix + key))}

    paths = {"/".join(filter(None, found.groups())) for key in items if (found := _ODIM_PATH.match(key))}
    images = [path for path in paths if not any(other.startswith(f"{path}/") for other in paths)]
    images.sort(key=lambda path: [int(number) for number in re.findall(r"\d+", path)])
    return [Layer.at(path, attributes_of) for path in images or [""]]


def _with_own_items(image: Layer, items: Items) -> Layer:
    """Bare items and the band's name were written for this file, so they prevail over copied ones."""
    own = {name: items[key] for name, key in _KEYS.items() if items.get(key)}
    if _is_quantity(name := items.get("description", "").upper()):
        own["quantity"] = name
    attrs = dict(image.attrs)
    if image.quantity and own.get("quantity", "").upper() in QUANTITY_UNITS.keys() - {image.quantity}:
        attrs |= {"gain": 1, "offset": 0}  # The band was converted from the image's quantity.
    attrs |= own
    for prefix in TIME_PREFIXES:
        try:
            Layer(image.path, attrs).time(prefix)
        except InputError:  # Other conventions have items of these names too.
            del attrs[f"{prefix}time"]
    return Layer(image.path, attrs)


def _is_quantity(name: str) -> bool:
    return name in QUANTITY_UNITS or bool(_QUALITY.fullmatch(name))


def _key(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


_KEYS = {name: _key(name) for name in NAMES}


def _xml_items(text: str) -> Items:
    """FMI puts a unit on an item, where GDAL drops it."""
    items = {}
    for opening, value in re.findall(r"<Item\b([^<>]*)>([^<]*)</Item>", text):
        attrs = dict(re.findall(r"""\b(name|unit|sample)=["']([^"']*)["']""", opening))
        if "sample" not in attrs:
            key = _key(attrs.get("name", ""))
            items[key] = html.unescape(value).strip()
            if "unit" in attrs:
                items[key + "unit"] = attrs["unit"]
    return items


def _items(tags: dict[str, str]) -> Items:
    """A file that has passed through GDAL holds the earlier XML as the value of one item."""
    items = {_key(name): value.strip() for name, value in tags.items()}
    return _xml_items(items.get("gdalmetadata", "")) | items


def _band_items(image: Any, band: int) -> Items:
    own = {"units": image.units[band - 1], "description": image.descriptions[band - 1]}
    return _items(image.tags(band)) | {key: value for key, value in own.items() if value}
