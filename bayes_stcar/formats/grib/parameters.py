"""The GRIB parameters that are reflectivity or rain: the WMO's, and those in NSSL's table for MRMS."""

import re

from bayes_stcar.formats.grib.messages import Keys

type Parameter = tuple[int, ...]

MRMS = 209

_HOURS = (1, 3, 6, 12, 24, 48, 72)
_QPE = {
    2: "RadarOnly_QPE_{:02}H",
    9: "GaugeCorr_QPE_{:02}H",
    16: "GaugeOnly_QPE_{:02}H",
    23: "MountainMapper_QPE_{:02}H",
    30: "MultiSensor_QPE_{:02}H_Pass1",
    37: "MultiSensor_QPE_{:02}H_Pass2",
}

PARAMETERS: dict[Parameter, tuple[str, str]] = {
    # Discipline, category and number give a name and a unit, in order of preference.
    (MRMS, 10, 0): ("MergedReflectivityQCComposite", "dBZ"),
    (MRMS, 8, 8): ("SeamlessHSR", "dBZ"),
    **{(MRMS, 3, 52 + step): (f"Reflectivity_{-5 * step}C", "dBZ") for step in range(5)},
    (MRMS, 3, 57): ("ReflectivityAtLowestAltitude", "dBZ"),
    (MRMS, 3, 58): ("MergedReflectivityAtLowestAltitude", "dBZ"),
    **{(MRMS, 9, number): ("MergedReflectivityQC", "dBZ") for number in (0, 1)},
    (MRMS, 10, 2): ("LowLevelCompositeReflectivity", "dBZ"),
    (MRMS, 10, 4): ("LayerCompositeReflectivity_Low", "dBZ"),
    (MRMS, 10, 5): ("LayerCompositeReflectivity_High", "dBZ"),
    (MRMS, 10, 6): ("LayerCompositeReflectivity_Super", "dBZ"),
    (MRMS, 10, 9): ("LayerCompositeReflectivity_ANC", "dBZ"),
    (MRMS, 11, 0): ("MergedBaseReflectivityQC", "dBZ"),
    (MRMS, 11, 1): ("MergedReflectivityComposite", "dBZ"),
    (MRMS, 11, 2): ("MergedReflectivityQComposite", "dBZ"),
    (MRMS, 11, 3): ("MergedBaseReflectivity", "dBZ"),
    (MRMS, 6, 1): ("PrecipRate", "mm/h"),
    (MRMS, 6, 45): ("RadarOnly_QPE_15M", "mm/15min"),
    **{
        (MRMS, 6, number): (name.format(hours), f"mm/{hours}h")
        for first, name in _QPE.items()
        for number, hours in enumerate(_HOURS, start=first)
    },
    (MRMS, 10, 7): ("CREF_1HR_MAX", "dBZ"),
    (MRMS, 10, 10): ("BREF_1HR_MAX", "dBZ"),
    (0, 16, 5): ("REFC", "dBZ"),
    (0, 16, 196): ("REFC", "dBZ"),
    (0, 16, 4): ("REFD", "dBZ"),
    (0, 16, 195): ("REFD", "dBZ"),
    (0, 15, 1): ("BREF", "dBZ"),
    (0, 15, 4): ("LMAXBR", "dBZ"),
    (0, 15, 15): ("HSR", "dBZ"),
    (0, 16, 0): ("REFZR", "mm6 m-3"),
    (0, 1, 7): ("PRATE", "kg m-2 s-1"),
    (0, 1, 52): ("TPRATE", "kg m-2 s-1"),
    (0, 1, 65): ("RPRATE", "kg m-2 s-1"),
    (0, 1, 8): ("APCP", "kg m-2"),
    (0, 15, 5): ("PREC", "kg m-2"),
}
PARTS: dict[Parameter, tuple[str, str, str]] = {
    # The parts of the precipitation have a name, a unit and the words for what they hold.
    (0, 1, 9): ("NCPCP", "kg m-2", "large-scale"),
    (0, 1, 10): ("ACPCP", "kg m-2", "convective"),
    (0, 1, 14): ("SNOC", "kg m-2", "convective snow"),
    (0, 1, 15): ("SNOL", "kg m-2", "large-scale snow"),
    (0, 1, 37): ("CPRAT", "kg m-2 s-1", "convective"),
    (0, 1, 53): ("TSRWE", "kg m-2 s-1", "snow"),
    (0, 1, 54): ("LSPRATE", "kg m-2 s-1", "large-scale"),
    (0, 1, 55): ("CSRWE", "kg m-2 s-1", "convective snow"),
    (0, 1, 56): ("LSSRWE", "kg m-2 s-1", "large-scale snow"),
    (0, 1, 65): ("RPRATE", "kg m-2 s-1", "rain"),
    (0, 1, 66): ("SPRATE", "kg m-2 s-1", "snow"),
    (0, 1, 67): ("FPRATE", "kg m-2 s-1", "freezing rain"),
    (0, 1, 68): ("IPRATE", "kg m-2 s-1", "ice"),
    (0, 1, 73): ("HAILPR", "kg m-2 s-1", "hail"),
    (0, 1, 75): ("GPRATE", "kg m-2 s-1", "graupel"),
    (0, 1, 76): ("CRRATE", "kg m-2 s-1", "convective rain"),
    (0, 1, 77): ("LSRRATE", "kg m-2 s-1", "large-scale rain"),
}
_KNOWN = {**PARAMETERS, **PARTS}
_GRIB1 = {59: 7, 61: 8, 62: 9, 63: 10, 78: 14, 79: 15}
"""The WMO's GRIB1 indicators, and their numbers among GRIB2's parameters of moisture."""
_HARMONIE = {61: 8, 181: 65, 184: 66, 201: 75, 204: 73}
"""The same for its table 253, and for KNMI. Above the ground these are contents of the air."""
_DWD = {102: 77, 113: 76, 132: 75}
"""The same for its table 201."""
_KNMI = 99
_LOCAL = 192
_SHORT_NAMES = {"tp": (0, 1, 8), "lsp": (0, 1, 9), "cp": (0, 1, 10), "refc": (0, 16, 5), "refd": (0, 16, 4)}
"""What ecCodes calls the parameters for which centres have numbers and units of their own."""
_FAMILIES = {3: "Reflectivity", 10: "CompositeReflectivity", 11: "MergedReflectivity"}
"""A name for any of the MRMS reflectivities in a category."""


def of(key: Keys) -> Parameter:
    """The discipline, category and number of a message, or in GRIB1 its table and indicator."""
    names = ("discipline", "parameterCategory", "parameterNumber")
    return tuple(
        key(name) or 0
        for name in (names if key("edition") == 2 else ("table2Version", "indicatorOfParameter"))
    )


def meaning(parameter: Parameter, key: Keys) -> tuple[Parameter, str]:
    """The GRIB2 parameter that a message stands for, and its unit if that is one of rain or reflectivity."""
    if len(parameter) == 2:
        table, indicator = parameter
        numbers = _GRIB1 if table < 128 else _DWD if table == 201 else {}
        if (
            (table == 253 or key("centre") == _KNMI)
            and key("indicatorOfTypeOfLevel") in (1, 105)
            and not key("level")
        ):
            numbers = numbers | _HARMONIE
        parameter = (0, 1, numbers[indicator]) if indicator in numbers else parameter
    if parameter in _KNOWN:
        return parameter, _KNOWN[parameter][1]
    if (len(parameter) == 2 or max(parameter) >= _LOCAL) and (
        known := _SHORT_NAMES.get(key("shortName", str))
    ):
        return known, "dBZ" if _KNOWN[known][1] == "dBZ" else key("units", str)
    return parameter, ""


def code(parameter: Parameter) -> str:
    return ".".join(map(str, parameter))


def name(parameter: Parameter) -> str:
    return _KNOWN.get(parameter, (code(parameter),))[0]


def is_called(parameter: Parameter, wanted: str) -> bool:
    """Whether `wanted` is its code, its name, or its name as in `MRMS_PrecipRate_00.50` or `QPE_01H`."""
    names = [code(parameter), name(parameter)]
    if parameter[0] == MRMS and parameter in PARAMETERS:
        wanted = re.sub(r"^MRMS_|(5km)?(_\d\d\.\d\d)?$", "", wanted, flags=re.IGNORECASE)
        names += re.findall(r"QPE_\d\d[HM]", names[1])
        if parameter[1] in _FAMILIES and parameter != (MRMS, 10, 0):
            names.append(_FAMILIES[parameter[1]])
    return wanted.lower() in map(str.lower, names)
