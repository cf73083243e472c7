"""The Finnish example event, fetched once and kept in the user's cache."""

import hashlib
import os
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_stcar.errors import InputError, import_extra

_FOLDER_VARIABLE = "BAYES_STCAR_DATA"
_CREDIT = "Finnish Meteorological Institute, CC BY 4.0"
_COMMIT = "eaa59fb8f39205a3b1a0b44724ad8cd4a86d107e"
_BASE_URL = f"https://raw.githubusercontent.com/pySTEPS/pysteps-data/{_COMMIT}/radar/fmi/pgm/20160928/"
_NAME = "20160928{}_fmi.radar.composite.lowest_FIN_SUOMI1.pgm.gz"
_SHA256 = {
    "1445": "d2d0a6885e6e0f7663e51a2da2e1dc35316b5137013472084b03d3a8f57ca009",
    "1450": "fb8dcd12f2871bdf5459ea83a031fc68a6ccb5880cfbed7da9d2214632ce7c55",
    "1455": "8ab0371af8f345d27095a8a103922f4077a85734d40a5122aff4c73260fe09e5",
    "1500": "0a3bc5bea9576894b6a1c7f51e4976de183d7b9ce2f0baa41f0d52269599d298",
    "1505": "c3d3c335055b427966c1e5374bed9e81f7cbd5ada347c664e0653c6575745d2b",
    "1510": "ecdebb4dfba92717306cef5c834a291cf9ed2b34de09ba661e8b728875d8c3d1",
    "1515": "54193ed7fca6fd9225f3f57b2cda23e76eea617ebcabb1854d425159a76d4aaf",
    "1520": "20c9d7c75f52aed0b77d8397e3758cd783e501e840d076db75e988e4d2a1917b",
    "1525": "f4f7ab3ff7a048c0a3a3cceeafe74986ff7ba8c0d93a1c8d88e91eee3a34f927",
    "1530": "356d94f1240fd61625cfe69a0bc33bab18763f42ef04a55d1ad2a3073adc7ec9",
    "1535": "45a4a110987295940ca2ce41b50139d1c2a6c577bef8733823804b8be4402531",
    "1540": "695ce277de792c310143660d2946bd805d0ded7e122e88fa4354d52e3a205a98",
    "1545": "7412eaa1d27ec6f752a9582afa2dcfd7671e34958d5e4270fadc2336e33af7ef",
    "1550": "9ff28fd85c2acb6c0060e9d1e2c9ec0211eae70b7626f7b5720bc23fff3325f4",
    "1555": "0d5d091fd4bf17e127a58735daf1950accabc385bfb9d99aabb7ed89136fced5",
    "1600": "25627468dd5c50b625a776cdf45fed876a25fbb7b2ebabaf132cc0ae046fbbff",
    "1605": "5a4538591670640650cd2e8b2616e16a4362cca0c7be418794701d0ee53f132c",
    "1610": "631e28aeded1b25abbe083a742f8dd2e49196e6928f2e88abfa06b2b7cc22d7a",
    "1615": "149db9b146c5a2fa95e7f198e7d57e59e689cec777aeb05dc8d2507c2fc8336c",
    "1620": "fafb22e6d5669c1996a5458091f796cbcae44dce1c5566693b40f625b940ab37",
    "1625": "082b1e476d779aec80187a5be69d990a8dfdfc34c3b5995ddf22930bead37091",
    "1630": "70a7fb8241c7a8619e89f1a98e78f30b0d5fdc0afca216c58466a240a8258cea",
    "1635": "090284727e090437787395cebc6e5b07f3c473427f09a14132f7372ceb0316de",
    "1640": "76f84dbed9b03450e25cad4879d69b1bf69c823be25a20591496f6f8e49f0777",
}


def finnish_event_files() -> list[Path]:
    """The 24 files of the Finnish event in time order, each checked against its SHA-256.

    They are downloaded (6 MB) into the user's cache on first use. If the environment variable
    `BAYES_STCAR_DATA` names a folder, they are taken from there and nothing is downloaded.

    Raises:
        InputError: A file is absent, differs from the published one, or cannot be downloaded.
    """
    registry = {_NAME.format(time): checksum for time, checksum in _SHA256.items()}
    if folder := os.environ.get(_FOLDER_VARIABLE):
        return [_local(Path(folder).expanduser() / name, checksum) for name, checksum in registry.items()]
    pooch = import_extra("pooch", "datasets")
    store = pooch.create(path=pooch.os_cache("bayes_stcar"), base_url=_BASE_URL, registry=registry)
    paths = []
    for name in registry:
        try:
            paths.append(Path(store.fetch(name)))
        except (OSError, ValueError) as error:
            cause = "its checksum is wrong" if isinstance(error, ValueError) else type(error).__name__
            raise InputError(
                f"{name}: the download failed ({cause}); set {_FOLDER_VARIABLE} to a folder that holds it"
            ) from error
    return paths


def finnish_event(**options: Any) -> xr.DataArray:
    """Frontal rain over Finland on 28 September 2016, 14:45 to 16:40 UTC, at 1 km and 5 minutes.

    The data are the Finnish Meteorological Institute's, under CC BY 4.0. The credit is in
    the attribute `credit`, which a plot prints when it is given these scans.

    Args:
        options: Passed to `open_radar`, such as `bbox`, `coarsen` or `at`.
    """
    from bayes_stcar.radar import open_radar

    return open_radar(finnish_event_files(), **options).assign_attrs(credit=_CREDIT)


def _local(path: Path, checksum: str) -> Path:
    try:
        found = hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror} (the folder is {_FOLDER_VARIABLE})") from error
    if found != checksum:
        raise InputError(f"{path}: its checksum is not that of the published file")
    return path
