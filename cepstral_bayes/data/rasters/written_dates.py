"""Every way in which one name or label can be read as holding a date.

`file_dates` compares these readings between the files of a stack, and chooses among them.
"""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from enum import IntEnum
from typing import NamedTuple

from ...errors import InputError


class Precision(IntEnum):
    """The smallest part of a date that a name gives."""

    YEAR = 0
    MONTH = 1
    DAY = 2


class WrittenDate(NamedTuple):
    """A part of a name that reads as a date.

    `start` and `end` are its place in the name. `of_processing` says that the words before it mark
    it as the date when the file was made.
    """

    text: str
    start: int
    end: int
    precision: Precision
    date: datetime | None  # None if it has a date's shape, but is no date
    month_first: datetime | None  # the same as `date`, unless the day and month may be swapped
    of_processing: bool


_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTHS = {
    **{name: number for number, name in enumerate(_MONTH_NAMES, 1)},
    "sept": 9,
    **{name[:3]: number for number, name in enumerate(_MONTH_NAMES, 1)},
}
_YEAR = r"(?P<year>1[89]\d\d|2[0-2]\d\d)"
_MONTH = r"(?P<month>0[1-9]|1[012])"
_DAY = r"(?P<day>0[1-9]|[12]\d|3[01])"
_ANY_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAMED_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})"
_DAY_OF_YEAR = r"(?P<day_of_year>[0-3]\d\d)"
_GAP = r"[-_./ ]"
_NO_UNIT = r"(?!(?:[nck]?m|px|bit|hpa|mb)(?![a-z\d]))"
# The forms, in the order in which they claim a part of a name. None begins or ends within a number.
_FORMS = [
    (precision, re.compile(rf"(?<!\d){pattern}(?!\d)", re.IGNORECASE))
    for precision, pattern in [
        (Precision.DAY, rf"{_YEAR}{_MONTH}{_DAY}(?P<clock>\d\d|\d{{4}}|\d{{6}})?"),
        (Precision.DAY, rf"{_YEAR}(?P<gap>{_GAP})(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?){_NO_UNIT}"),
        (Precision.DAY, rf"{_YEAR}[-_]?m(?:onth)?(?P<month>\d\d?)[-_]?d(?:ay)?(?P<day>\d\d?)"),
        (Precision.DAY, rf"{_YEAR}{_GAP}?{_NAMED_MONTH}{_GAP}?{_ANY_DAY}{_NO_UNIT}"),
        (Precision.DAY, rf"(?<![a-z]){_ANY_DAY}{_GAP}?{_NAMED_MONTH}{_GAP}?{_YEAR}"),
        (Precision.DAY, rf"(?<![a-z]){_NAMED_MONTH}{_GAP}?{_ANY_DAY},?{_GAP}?{_YEAR}"),
        (Precision.DAY, rf"(?<![a-z]){_YEAR}{_GAP}{_ANY_DAY}{_GAP}?{_NAMED_MONTH}(?![a-z])"),
        (Precision.DAY, rf"(?<!v)(?P<first>\d\d?)(?P<gap>{_GAP})(?P<second>\d\d?)(?P=gap){_YEAR}"),
        (Precision.DAY, rf"(?P<first>[0-3]\d)(?P<second>[0-3]\d){_YEAR}"),
        (Precision.DAY, rf"{_YEAR}[-_./m]{_MONTH}[-_./]?{_DAY}{_NO_UNIT}"),
        (Precision.DAY, rf"{_YEAR}{_MONTH}/{_DAY}"),
        (Precision.DAY, rf"{_YEAR}{_GAP}?(?:doy|day|d|j){_GAP}?(?P<day_of_year>\d{{1,3}})"),
        (Precision.DAY, rf"doy{_GAP}?(?P<day_of_year>\d{{1,3}}){_GAP}{_YEAR}"),
        (Precision.DAY, rf"{_YEAR}{_DAY_OF_YEAR}(?P<clock>\d{{4}}|\d{{6,7}})?"),
        (Precision.DAY, rf"{_YEAR}[-_./]{_DAY_OF_YEAR}{_NO_UNIT}"),
        (Precision.DAY, rf"{_YEAR}{_GAP}?w(?:eek)?{_GAP}?(?P<week>\d\d?)"),
        (Precision.MONTH, rf"{_YEAR}{_GAP}?{_NAMED_MONTH}(?![a-z])"),
        (Precision.MONTH, rf"(?<![a-z]){_NAMED_MONTH}{_GAP}?{_YEAR}"),
        (Precision.MONTH, rf"{_YEAR}{_MONTH}"),
        (Precision.MONTH, rf"{_YEAR}(?:{_GAP}|[-_]?m(?:onth)?)(?P<month>0?[1-9]|1[012])(?![a-z])"),
        (Precision.MONTH, rf"{_YEAR}{_GAP}?q(?P<quarter>[1-4])"),
        (Precision.MONTH, rf"(?<![a-z.]){_MONTH}{_GAP}?{_YEAR}"),
        (Precision.YEAR, rf"{_YEAR}{_NO_UNIT}"),
    ]
]
# What comes just before the date of a file's making.
_PROCESSING = re.compile(
    r"(?<![a-z])(?:[cpv]|(?:(?:re)?proc(?:essed|essing)?|prod(?:uced|uction)?|creat(?:ed|ion)|"
    r"gen(?:erated)?|ver(?:sion)?|rev|release|updated?|export(?:ed)?|download(?:ed)?|issued|init|"
    r"made)[-_.=]?(?:on[-_]?|date[-_=]?)?)$",
    re.IGNORECASE,
)
# What comes just before a number that only looks like a year, or a year and a month.
_NUMBERING = re.compile(
    r"(?<![a-z])(?:[bhnortwx]|(?:tile|orbit|orb|track|frame|path|row|col|id|band|plot|site|field|"
    r"station|granule|epsg|part|block|zone|cell|grid|depth|level)[-_.= ]?)$",
    re.IGNORECASE,
)
_HOUR = r"([01]\d|2[0-3])"
_SIXTY = r"([0-5]\d)"
_SURE_CLOCKS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"[-_.]?t{_HOUR}{_SIXTY}(?=[-_.]\d{{3}})",  # What follows is no count of seconds.
        rf"[-_.]?t{_HOUR}(?:[-_:.h]?{_SIXTY}(?:[-_:.m]?{_SIXTY}\d*)?)?(?![\da-y])",
        rf"[-_ ]{_HOUR}:{_SIXTY}(?::{_SIXTY})?",
        rf"-S{_HOUR}{_SIXTY}{_SIXTY}-E",
        rf"[-_. ]{_HOUR}{_SIXTY}?(?:z|utc)(?![a-z])",
        rf"[-_. ](?!0000\d[1-9]){_HOUR}(?:[-_]?){_SIXTY}(?:[-_]?){_SIXTY}(?![\da-y])",
    )
]
_TWELVE_HOUR_CLOCK = re.compile(
    rf"(?:[-_. t]|,? at |, )(1[012]|0?[1-9])(?:[-_:.h]?{_SIXTY}(?:[-_:.]?{_SIXTY})?)?"
    r"[-_ ]?(?!pm[-_ ](?:2[._p]5|10)(?!\d))"  # PM2.5 and PM_10 are sizes of dust.
    r"([ap])\.?m(?![a-z\d])",
    re.IGNORECASE,
)
_POSSIBLE_CLOCK = re.compile(rf"[-_. /]{_HOUR}(?:[-_h]?{_SIXTY})?(?![\da-gi-y])", re.IGNORECASE)
_DIRECTIVES = {
    "%Y": r"\d{4}",
    **dict.fromkeys(("%y", "%H", "%M", "%S"), r"\d\d"),
    **dict.fromkeys(("%m", "%d"), r"\d\d?"),
    "%j": r"\d{1,3}",
    "%b": "[a-z]{3}",
    "%B": f"(?:{'|'.join(_MONTH_NAMES)})",
}


def _date(parts: dict[str, str], month_first: bool) -> datetime | None:
    """The date that the matched groups of one of `_FORMS` spell, or None if it does not exist."""
    year = int(parts["year"])
    month = parts.get("second", parts.get("month", 1))
    day = parts.get("first", parts.get("day", 1))
    if month_first and "first" in parts:
        month, day = day, month
    if "name" in parts:
        month = _MONTHS[parts["name"].lower()]
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    with suppress(ValueError):  # There is no 30th of February.
        if "week" in parts:
            date = datetime.fromisocalendar(year, int(parts["week"]), 1)
        else:
            date = datetime(year, int(month), int(day))
        date += timedelta(int(parts.get("day_of_year", 1)) - 1)
        if "day_of_year" in parts and date.year != year:
            return None
        clock = parts.get("clock", "").ljust(6, "0")
        return date.replace(hour=int(clock[:2]), minute=int(clock[2:4]), second=int(clock[4:6]))
    return None


def written_dates(text: str) -> list[WrittenDate]:
    """Every date that is written in a text, from left to right."""
    found = []
    unclaimed = text
    for precision, pattern in _FORMS:
        for match in pattern.finditer(unclaimed):
            parts = {key: part for key, part in match.groupdict().items() if part}
            start, end = match.span()
            date = _date(parts, False)
            month_first = _date(parts, True)
            if "first" in parts and not (date or month_first):
                continue
            unclaimed = unclaimed[:start] + "#" * (end - start) + unclaimed[end:]
            short_number = precision < Precision.DAY or (match[0].isdigit() and len(match[0]) < 8)
            if short_number and _NUMBERING.search(text[:start]):
                continue
            of_processing = bool(_PROCESSING.search(text[:start]))
            found.append(
                WrittenDate(match[0], start, end, precision, date, month_first, of_processing)
            )
    return sorted(found, key=lambda written: written.start)


def time_of_day(text: str, written: WrittenDate, sure: bool) -> timedelta | None:
    """The time of day that follows a date in a text, if there is one.

    With `sure`, only unmistakable forms count. Without it, the result may be a serial number.
    """
    later_days = [
        other.start
        for other in written_dates(text)
        if other.start > written.start and other.precision is Precision.DAY
    ]
    after = text[written.end : min(later_days, default=len(text))]
    if match := _TWELVE_HOUR_CLOCK.match(after):
        hours, minutes, seconds = map(int, match.groups("0")[:3])
        noon = 12 if match[4].lower() == "p" else 0
        return timedelta(hours=noon + hours % 12, minutes=minutes, seconds=seconds)
    for pattern in _SURE_CLOCKS if sure else [*_SURE_CLOCKS, _POSSIBLE_CLOCK]:
        if match := pattern.match(after):
            hours, minutes, seconds = (*map(int, match.groups("0")), 0)[:3]
            return timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return None


def date_in_format(text: str, spelling: str) -> datetime | None:
    """The first date in a text that has the format `spelling`: strptime's codes, * for any text."""
    pieces = [piece for piece in re.split(r"(%.|\*)", spelling) if piece]
    codes = [piece for piece in pieces if piece.startswith("%")]
    if set(codes) - set(_DIRECTIVES) or len(set(codes)) < len(codes) or not {"%Y", "%y"} & {*codes}:
        raise InputError(
            f"A format for dates= (--dates) needs %Y or %y, and may use each of "
            f"{' '.join(_DIRECTIVES)} once, and * for any text; got {spelling!r}."
        )
    pattern = "".join(
        f"({_DIRECTIVES[piece]})" if piece in codes else ".*?" if piece == "*" else re.escape(piece)
        for piece in pieces
    )
    before = r"(?<!\d)" if pieces[0] in codes else ""
    for match in re.finditer(before + pattern, text, re.IGNORECASE):
        with suppress(ValueError):
            return datetime.strptime(" ".join(match.groups()), " ".join(codes))
    return None
