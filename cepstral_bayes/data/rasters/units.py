"""Telling whether two spellings name the same unit. Nothing is converted."""

import re
import unicodedata

# The spellings of a whole unit, in lower case and without spaces.
_UNITS = {
    **dict.fromkeys(("kelvin", "kelvins", "degk", "degreek", "degreesk", "degreeskelvin"), "k"),
    **dict.fromkeys(("celsius", "degc", "degreec", "degreesc", "°c", "c"), "degC"),
    **dict.fromkeys(("degreecelsius", "degreescelsius"), "degC"),
    **dict.fromkeys(("fahrenheit", "degf", "degreef", "degreesf", "°f"), "degF"),
    **dict.fromkeys(("deg", "degrees", "°"), "degree"),
    **dict.fromkeys(("1", "none", "unitless", "dimensionless", "-"), "1"),
    "percent": "%",
}
# The spellings of one word of a unit, in the singular.
_WORDS = {
    **dict.fromkeys(("meter", "metre"), "m"),
    **dict.fromkeys(("millimeter", "millimetre"), "mm"),
    **dict.fromkeys(("centimeter", "centimetre"), "cm"),
    **dict.fromkeys(("kilometer", "kilometre"), "km"),
    **dict.fromkeys(("second", "sec"), "s"),
    **dict.fromkeys(("hour", "hr"), "h"),
    **dict.fromkeys(("year", "yr"), "yr"),
    **dict.fromkeys(("millibar", "mbar", "mb", "hectopascal"), "hpa"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **dict.fromkeys(("liter", "litre"), "l"),
    **{"day": "d", "minute": "min", "month": "month", "pascal": "pa", "watt": "w", "joule": "j"},
    **{"gram": "g", "kilogram": "kg", "tonne": "t", "hectare": "ha", "μg": "ug", "μmol": "umol"},
}
# Case matters in these alone: mW is not MW, and a siemens is not a second.
_CASE_MATTERS = re.compile(r"[MP](W|J|Pa|g|m|N|V|Hz|Wh)|S")


def _plain_word(match: re.Match[str]) -> str:
    if _CASE_MATTERS.fullmatch(match[0]):
        return match[0]
    word = match[0].lower()
    return _WORDS.get(word) or _WORDS.get(word.removesuffix("s"), word)


def _as_power(divisor: re.Match[str]) -> str:
    return f"{divisor[1]}-{divisor[2] or 1}"


def plain_units(units: str) -> str:
    """A standard spelling of a unit: "mm/day", "mm d-1" and "millimetres per day" give the same."""
    text = unicodedata.normalize("NFKC", units).replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"[\s_]per[\s_]", "/", text, flags=re.IGNORECASE)
    text = re.sub(r"[^\W\d_]+", _plain_word, text)
    text = re.sub(r"/\s*([A-Za-z]+)(?:\^|\*\*)?(\d?)", _as_power, text)
    text = re.sub(r"[\s_*^.·]", "", text)
    return _UNITS.get(text.lower(), text)
