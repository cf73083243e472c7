"""The period of an accumulation, from a duration or from words that clearly name it."""

import re

from bayes_stcar.formats.units import MINUTES

_COUNTS: dict[str, float] = {
    "one": 1,
    "two": 2,
    "three": 3,
    "five": 5,
    "six": 6,
    "ten": 10,
    "twelve": 12,
    "fifteen": 15,
}
_COUNTS |= {"twenty": 20, "twenty four": 24, "thirty": 30, "sixty": 60, "half": 0.5, "half an": 0.5}
_COUNTS |= {"quarter": 0.25, "quarter of an": 0.25, "an": 1, "a": 1}
_NUMBER = r"\d+(?:\.\d+)?"
_WORD = "|".join(sorted(_COUNTS, key=len, reverse=True))
_ADVERBS = {"hourly": 60.0, "daily": 1440.0, "minutely": 1.0}
_CLOCK = re.compile(rf"(?:(\d+) days?,? )?(\d+):(\d\d)(?::({_NUMBER}))?")
_ISO_8601 = re.compile(
    rf"p(?:0y)?(?:0m)?(?:({_NUMBER})d)?(?:t(?:({_NUMBER})h)?(?:({_NUMBER})m)?(?:({_NUMBER})s)?)?"
)

# In running text a lone d, s or m is no unit: 88D is a radar, 2D a shape and 500 m a height.
_UNIT = r"(?:seconds?|secs?|minutes?|mins?|hours?|hrs?|h|days?)\b"
_SPAN = rf"(?:(?:{_NUMBER} ?|(?:{_WORD}) ){_UNIT}|(?:{_NUMBER} ?|(?:{_WORD}) ?)?(?:{'|'.join(_ADVERBS)})\b)"
_RAIN = r"(?:accum\w*|precip\w*|rain\w*|qpe|totals?|sums?|amounts?|depths?)\b"
_KIND = r"(?:radar|gauge|surface|total|convective|liquid|quantitative|estimated|running|composite)"
_NAMING = (
    re.compile(rf"(?<![\w.])(?P<span>{_SPAN}) (?:{_KIND} )*{_RAIN}"),
    re.compile(
        rf"\b{_RAIN} (?:over|in|during|for) (?:a period of |the )?(?:(?:last|past|previous|preceding) )?"
        rf"(?P<span>{_SPAN}|hour\b)(?! (?:steps?|intervals?|scans?))"
    ),
    re.compile(rf"\b{_RAIN}(?: of | period:? | ?\(| )(?P<span>{_SPAN})\)?$"),
)
_ABOUT_ANOTHER = re.compile(
    r"\b(?:of|from|with|to|by|on|using|against|every|each|sub|multi|semi|bi|twice|\d+|[a-z]+ty|hours?|h) $"
)
"""As in `sum of 5-minute rainfall`, or where the span is only the tail of a longer one."""


def duration_minutes(text: str) -> float | None:
    """A text that is a duration and nothing else: `5 min`, `1 hour 30 minutes`, `PT10M` or `00:05:00`."""
    plain = _plain(text)
    if re.match(r"\s*-", text):
        return None
    if found := _CLOCK.fullmatch(plain) or _ISO_8601.fullmatch(plain):
        parts = found.groups()
    elif re.fullmatch(rf"(?:{_NUMBER} ?(?:{'|'.join(MINUTES)}) ?)+", plain):
        pairs = re.findall(rf"({_NUMBER}) ?([a-z]+)", plain)
        return sum(float(count) * _minutes_in(unit) for count, unit in pairs) or None
    else:
        return _span_minutes(plain) if re.fullmatch(_SPAN, plain) else None
    return (
        sum(float(part or 0) * size for part, size in zip(parts, (1440, 60, 1, 1 / 60), strict=True)) or None
    )


def named_minutes(text: str) -> float | None:
    """The period that a description gives to its rain, as in `hourly rainfall`, unless it gives several."""
    plain = _plain(text)
    spans = {
        _span_minutes(found["span"])
        for pattern in _NAMING
        for found in pattern.finditer(plain)
        if not _ABOUT_ANOTHER.search(plain[: found.start()])
    }
    return spans.pop() if len(spans) == 1 else None


def _plain(text: str) -> str:
    # A range or fraction, as in 0-6 h or 1/2 hour, falls apart into two numbers and so names nothing.
    return re.sub(r"(?:[\s_/-]|(?<=\d),(?=\d))+", " ", text[:400].lower()).strip()


def _minutes_in(unit: str) -> float:
    return _ADVERBS.get(unit) or next(size for names, size in MINUTES.items() if re.fullmatch(names, unit))


def _span_minutes(span: str) -> float | None:
    found = re.fullmatch(rf"(?:({_NUMBER})|({_WORD}))? ?([a-z]+)", span)
    assert found is not None  # Every span has this form.
    return float(found[1] or _COUNTS.get(found[2], 1)) * _minutes_in(found[3]) or None
