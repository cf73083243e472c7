"""The GRIB2 parameters that are reflectivity or rain: the WMO's, and those in NSSL's table for MRMS."""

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
_FAMILIES = {3: "Reflectivity", 10: "CompositeReflectivity", 11: "MergedReflectivity"}
"""A name for any of the MRMS reflectivities in a category."""


def of(key: Keys) -> Parameter:
    """The discipline, category and number of a message."""
    return tuple(key(name) or 0 for name in ("discipline", "parameterCategory", "parameterNumber"))


def code(parameter: Parameter) -> str:
    return ".".join(map(str, parameter))


def name(parameter: Parameter) -> str:
    return PARAMETERS.get(parameter, (code(parameter),))[0]


def is_called(parameter: Parameter, wanted: str) -> bool:
    """Whether `wanted` is its code, its name, or its name as in `MRMS_PrecipRate_00.50` or `QPE_01H`."""
    names = [code(parameter), name(parameter)]
    if parameter[0] == MRMS and parameter in PARAMETERS:
        wanted = re.sub(r"^MRMS_|(5km)?(_\d\d\.\d\d)?$", "", wanted, flags=re.IGNORECASE)
        names += re.findall(r"QPE_\d\d[HM]", names[1])
        if parameter[1] in _FAMILIES and parameter != (MRMS, 10, 0):
            names.append(_FAMILIES[parameter[1]])
    return wanted.lower() in map(str.lower, names)
