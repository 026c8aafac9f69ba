"""The date of each file in a stack, from its tags or its name, and whether that is in doubt."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from ..names import plain
from .written_dates import Precision, WrittenDate, time_of_day, written_dates

# Tags that hold the time of a scene, as against that of its processing.
_SCENE_TAGS = (
    *("acquisitiondatetime", "acquisitiondate", "acquisitiontime", "dateacquired", "sensingtime"),
    *("productstarttime", "timecoveragestart", "rangebeginningdate", "startdatetime"),
    *("gribvalidtime", "systemtimestart"),
)
_VAGUE_TAGS = ("datetime", "date", "time")
_TICKS_A_SECOND = {"gribvalidtime": 1, "systemtimestart": 1000}  # These count from 1970.
_FIRST_SCENE = datetime(1970, 1, 1)
# A composite may be named for any day of its period.
_SAME_SCENE = {
    Precision.DAY: timedelta(31),
    Precision.MONTH: timedelta(92),
    Precision.YEAR: timedelta(366),
}
# The names of these products hold other numbers that look like dates. Each pattern's group
# captures the scene's date.
_PRODUCTS = [
    re.compile(pattern)
    for pattern in (
        r"L[COTEM]0\d_\w{4}_\d{6}_(\d{8})_",  # Landsat collections
        r"L[COTEM]0\d_[A-Z]{2}_\d{6}_(\d{8})_",  # Landsat's analysis-ready tiles
        r"L[COTEM]0\d_\d{6}_(\d{8})",  # Landsat in Earth Engine
        r"L[COTEM]\d{7}(\d{7})[A-Z]{3}\d\d",  # Landsat scene identifiers
        r"S[1235][A-DP]_[\w-]*?_(\d{8}T\d{6})_",  # the Sentinels
        r"\.A(\d{7}(?:\.\d{4}(?!\d))?)\.",  # MODIS and VIIRS
        r"_G\d\d_s(\d{13})\d_e",  # GOES
        r"^[ASTV](\d{7})\d{7}\.L3",  # NASA's ocean colour composites
        r"^\d+_\d{7}_(\d{4}-\d\d-\d\d)_[\da-f]{4}",  # PlanetScope's tiles
    )
]
# ASTER gives its version, and then the scene's time with the month first.
_ASTER = re.compile(r"AST_?\w+?_00\d(?P<month_day>\d{4})(?P<year>\d{4})(?P<clock>\d{6})(?!\d)")
# A time with its zone. Without colons, a minus sign may as well begin the end of a period.
_ZONED = re.compile(
    r"\d{4}-\d\d-\d\d(?:T\d\d:\d\d|[T ]\d\d:\d\d:\d\d(?:\.\d+)?) ?[-+]\d\d(?::?\d\d)?(?![\d:-])"
    r"|\d{4}-?\d\d-?\d\dT\d{4}(?:\d\d)?\+\d{4}(?!\d)"
)
_CAMERA = re.compile(r"(?<![A-Za-z])(DJI|IMG|DSC[A-Z]?|GOPR|PICT|CIMG|IMGP)_?$")
# What may follow a date and move it in time, but is too unsure to be applied.
_SHIFTS = {
    "a time zone": re.compile(
        r"^T\d{4}(?:\d\d)?(-(?:0[1-9]|1[012])[03]0)(?!\d)"
        r"|^[-_ T][\d:.]+ ?(?:[AP]M )?((?:[ECMP][SD]|[CEW]ES?|AE[SD]|[BIJK]S)T)(?![A-Za-z])"
    ),
    "a forecast's lead": re.compile(r"[-_.](f\d{3})(?![\dA-Za-z])"),
}


class Dating(NamedTuple):
    """The dates of a stack's layers, where they were found, and any doubt about them.

    If `dates` is None, `doubt` says why. It is empty if no date was found at all.
    """

    dates: list[Any] | None
    source: str = ""
    doubt: str = ""
    precision: Precision = Precision.DAY


class _DateSlot(NamedTuple):
    """One position that holds a date in every name, such as the second date of each."""

    written: Sequence[WrittenDate]
    dates: list[datetime] | None  # None if the day and the month cannot be told apart

    @property
    def example(self) -> WrittenDate:
        return self.written[0]

    @property
    def varies(self) -> bool:
        if self.dates:
            return len(set(self.dates)) > 1
        return len({written.text for written in self.written}) > 1


def _field(written: Sequence[WrittenDate]) -> _DateSlot | None:
    """The slot made of one reading from each name. None unless all are valid dates."""
    orders = {tuple(one.date for one in written), tuple(one.month_first for one in written)}
    possible = [[date for date in order if date] for order in orders if all(order)]
    if not possible:
        return None
    return _DateSlot(written, possible[0] if len(possible) == 1 else None)


def _fields(texts: Sequence[str]) -> list[_DateSlot]:
    """The slots that all the names share: the most precise first, and then from left to right."""
    found = [written_dates(text) for text in texts]
    fields = []
    for precision in reversed(Precision):
        for of_processing in (False, True):
            kind = precision, of_processing
            alike = [[w for w in each if (w.precision, w.of_processing) == kind] for each in found]
            fields += [_field(written) for written in zip(*alike, strict=False)]
    return [field for field in fields if field]


def _with_times(texts: Sequence[str], field: _DateSlot, dates: list[datetime]) -> list[datetime]:
    """The dates with the times of day that follow them in the names.

    A number that may or may not be a time is used only if it tells apart files of one date.
    """
    if field.example.precision is not Precision.DAY:
        return dates
    for sure in (True, False):
        times = [time_of_day(*pair, sure) for pair in zip(texts, field.written, strict=True)]
        if None in times:
            continue
        timed = [date + (time or timedelta()) for date, time in zip(dates, times, strict=True)]
        if sure or len(set(timed)) > len(set(dates)):
            return timed
    return dates


def _rivalry(chosen: _DateSlot, other: _DateSlot) -> bool:
    """Whether another date in the names may as well be the scene's."""
    if chosen.dates is None or other.dates is None:
        return False
    pairs = list(zip(chosen.dates, other.dates, strict=True))
    precision = other.example.precision
    comes_later = other.example.start > chosen.example.start
    if precision is chosen.example.precision:
        # The end of a period, and the date of processing, are never before the scene.
        never_earlier = all(ours.date() <= theirs.date() for ours, theirs in pairs)
        if other.varies:
            return not (never_earlier and comes_later)
        return precision is Precision.DAY and not (never_earlier or comes_later)
    agrees = all(abs(ours - theirs) <= _SAME_SCENE[precision] for ours, theirs in pairs)
    # 1982_05_23_1996 is a date and then a number, or a number and then a date.
    year_follows = precision is Precision.YEAR and other.example.start == chosen.example.end + 1
    if year_follows and re.fullmatch(r"\d{4}\D\w+\D\d\d?", chosen.example.text):
        return True
    if comes_later:
        # A period of its own is covered once, and before the file is made.
        periods = len(set(other.dates)) == len(pairs)
        made_since = all(timedelta() < ours - theirs for ours, theirs in pairs)
        close_together = max(chosen.dates) - min(chosen.dates) < timedelta(7)
        return periods and made_since and close_together and not agrees
    return other.varies and not agrees


def _unread_part(texts: Sequence[str], field: _DateSlot) -> str:
    """Why the slot's dates may leave out a part of the true date, or take too much; else ""."""
    example = field.example
    spelled = [written.text for written in field.written]
    ends_in_one_digit = all(re.fullmatch(r"\d{4}\D\d\d\D[1-6]", text) for text in spelled)
    pads_months = any(text[5:6] == "0" for text in spelled)
    if ends_in_one_digit and (pads_months or "chirps" in texts[0].lower()):
        return f"the last number of {example.text} may count pentads or dekads, and not days"
    if example.precision is Precision.DAY:
        return ""
    for side in (r"^[-_. ]?([a-z]+|\d{1,4})(?![a-z\d])", r"(?<![a-z\d.])(\d{1,3})[-_. ]$"):
        beside = []
        for text, written in zip(texts, field.written, strict=True):
            part = text[written.end :] if side.startswith("^") else text[: written.start]
            beside += re.findall(side, part, re.IGNORECASE)
        if len(beside) == len(texts) and len(set(beside)) > 1:
            ends_a_period = all(len(word) == 4 and word.isdigit() for word in beside)
            if not ends_a_period or min(beside) < "1800":
                return f"{beside[0]!r} beside {example.text} may be a part of the date"
    return ""


def _may_have_short_years(field: _DateSlot, dates: list[datetime]) -> bool:
    """Whether six digits may be a date with a two-digit year.

    200105 is May 2001, or 5 January 2020. A run of months or of years shows that it is the first.
    """
    if not all(re.fullmatch(r"\d\d(0[1-9]|1[012])\d\d", one.text) for one in field.written):
        return False
    steps = np.diff(sorted({12 * date.year + date.month for date in dates}))
    return not (len(steps) and (np.median(steps) == 1 or (steps % 12 == 0).all()))


def _other_meaning(texts: Sequence[str], field: _DateSlot) -> str:
    """What else a year, or a year and a month, may be in all these names."""
    example = field.example
    spans = [re.fullmatch(r"(\d{4})\D?(\d\d)", written.text) for written in field.written]
    if field.varies and all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
        return f"{example.text} may be a month, or a season that spans two years"
    if example.precision is Precision.YEAR and _CAMERA.search(texts[0][: example.start]):
        return f"{example.text} may be a year, or a camera's count of its pictures"
    return ""


def _hides_an_earlier_date(text: str, written: WrittenDate, date: datetime) -> bool:
    """Whether a long number before the date holds another, as one run of an identifier may."""
    for number in re.findall(r"\d{9,}", text[: written.start]):
        if written_dates(number):
            continue  # That one has been weighed as a rival.
        for start in range(len(number) - 7):
            for inner in written_dates(number[start : start + 8]):
                readings = [reading for reading in (inner.date, inner.month_first) if reading]
                if any(_FIRST_SCENE < reading < date - timedelta(1) for reading in readings):
                    return True
    return False


def _unapplied_shift(texts: Sequence[str], field: _DateSlot) -> str:
    """A doubt to report if a time zone or a forecast's lead may follow the dates; else ""."""
    for text, written in zip(texts, field.written, strict=True):
        for meaning, pattern in _SHIFTS.items():
            if match := pattern.search(text[written.end :]):
                shift = match[match.lastindex or 0]
                return f"{shift} in {text} may be {meaning}, and is not applied"
    return ""


def _in_utc(zoned: re.Match[str]) -> str:
    with suppress(ValueError):
        time = datetime.fromisoformat(re.sub(r" (?=[-+])", "", zoned[0]))
        return f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%S}"
    return zoned[0]


def _product_part(text: str) -> str:
    """The part of a known product's name that holds the scene's date; else the whole name."""
    if aster := _ASTER.search(text):
        return aster.expand(r"\g<year>\g<month_day>T\g<clock>")
    matches = (pattern.search(text) for pattern in _PRODUCTS)
    return next((match[1] for match in matches if match), text)


def dates_in(texts: Sequence[object], source: str = "names") -> Dating:
    """The dates that a list of names or labels spell, where there is only one way to read them."""
    names = [_product_part(_ZONED.sub(_in_utc, str(text))) for text in texts]
    fields = _fields(names)
    of_scenes = [field for field in fields if not field.example.of_processing] or fields
    if not of_scenes:
        return Dating(None)
    chosen = next((field for field in of_scenes if field.varies), of_scenes[0])
    example = chosen.example
    problem = _unread_part(names, chosen) or _other_meaning(names, chosen)
    if chosen.dates is None:
        return Dating(None, doubt=f"in {texts[0]}, the day or the month may come first")
    if _may_have_short_years(chosen, chosen.dates):
        problem = f"{example.text} may be a year and a month, or a date with a year of two digits"
    if all(map(_hides_an_earlier_date, names, chosen.written, chosen.dates)):
        problem = f"the long number before {example.text} may hold the scene's date"
    for other in of_scenes:
        if other is not chosen and _rivalry(chosen, other):
            problem = f"either {example.text} or {other.example.text} may be the scene's date"
    if problem:
        return Dating(None, doubt=f"in {texts[0]}, {problem}")
    dates = _with_times(names, chosen, chosen.dates)
    if len(dates) > 1 and len(set(dates)) == 1:
        return Dating(None)
    doubt = _unapplied_shift(names, chosen)
    if example.of_processing:
        doubt = f"{example.text} in {texts[0]} may be the date of processing, and not of the scene"
    source = f"{source} ({example.text} in {texts[0]}){_zone_note(texts)}"
    return Dating(dates, source, doubt, example.precision)


def _zone_note(texts: Sequence[object]) -> str:
    return ", in UTC" if any(_ZONED.search(str(text)) for text in texts) else ""


def odd_names_out(names: Sequence[str]) -> list[str]:
    """The few names that lack the kind of date that the rest have, and so prevent their dating."""
    precisions = [
        max(
            (w.precision for w in written_dates(_product_part(name)) if w.date or w.month_first),
            default=-1,
        )
        for name in names
    ]
    usual = sorted(precisions)[len(names) // 2]
    odd = [name for name, precision in zip(names, precisions, strict=True) if precision < usual]
    return odd if odd and dates_in([name for name in names if name not in odd]).dates else []


def dates_in_tag(tags: Sequence[Mapping[str, Any]], wanted: str) -> Dating:
    """The dates that the files hold in the tag `wanted`, whatever its case and punctuation."""
    values = []
    spelled = wanted
    for file_tags in tags:
        keys = [key for key in file_tags if plain(str(key)) == plain(wanted)]
        if not keys:
            return Dating(None)
        spelled = keys[0]
        values.append(str(file_tags[spelled]))
    if ticks := _TICKS_A_SECOND.get(plain(wanted)):
        counts = [re.match(r"\s*-?\d{1,13}(?!\d)", value) for value in values]
        seconds = [int(count[0]) / ticks for count in counts if count]
        if len(seconds) < len(values):
            return Dating(None)
        values = [f"{datetime(1970, 1, 1) + timedelta(seconds=s):%Y-%m-%dT%X}" for s in seconds]
    # TIFF and Exif put colons within a date.
    values = [re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", value) for value in values]
    dating = dates_in(values)
    source = f"the tag {spelled}{_zone_note(values)}"
    return dating._replace(source=source) if dating.dates else Dating(None)


def conflict_with_names(names: Sequence[str], tagged: Dating, named: Dating) -> str:
    """How the dates in the files' metadata contradict those in their names, if they do."""
    if not (tagged.dates and named.dates):
        return ""
    for name, in_tag, in_name in zip(names, tagged.dates, named.dates, strict=True):
        if abs(in_tag - in_name) > _SAME_SCENE[min(tagged.precision, named.precision)]:
            date = f"{in_tag:%Y-%m-%d}"
            return f"{name} has the date {date} in {tagged.source}, and another in its name"
    steps = np.diff(np.array(tagged.dates)[np.argsort(np.array(named.dates))])
    if len(set(named.dates)) == len(names) and (steps < -timedelta(1)).any():
        return f"the names put the files in another order than {tagged.source} does"
    return ""


def _may_hold_more(names: Sequence[str], folders: Dating) -> bool:
    """Whether numbers that differ between the names may be months or days.

    With one file for each folder, a single digit is taken for a version or a serial number.
    """
    shares_a_folder = len(set(folders.dates or ())) < len(names)
    pattern = r"\d+" if shares_a_folder else r"\d{2,}|\d[-_.]\d"
    return len({tuple(re.findall(pattern, name)) for name in names}) > 1


def dates_of_files(paths: Sequence[str], tags: Sequence[Mapping[str, Any]]) -> Dating:
    """Date each file by its scene's tags, or else by its name, or else by its folder's name.

    The TIFF tag for the date is the last resort.
    """
    names = [re.split(r"[/\\]", path)[-1] for path in paths]
    named = dates_in(names, "the file names")
    for key in (*_SCENE_TAGS, *_VAGUE_TAGS):
        if (tagged := dates_in_tag(tags, key)).dates:
            conflict = conflict_with_names(names, tagged, named)
            vaguer = named.dates and named.precision > tagged.precision
            trusted = named if vaguer or (conflict and key in _VAGUE_TAGS) else tagged
            return trusted._replace(doubt=conflict or trusted.doubt)
    if named.dates or named.doubt:
        return named
    if len(paths) > 1 and ((in_path := dates_in(paths, "the paths")).dates or in_path.doubt):
        if in_path.dates and in_path.precision < Precision.DAY and _may_hold_more(names, in_path):
            doubt = f"in {paths[0]}, the file's own name may hold the rest of its folder's date"
            return Dating(None, doubt=doubt)
        return in_path
    written = dates_in_tag(tags, "tifftagdatetime")
    if written.dates and len({date.date() for date in written.dates}) > 1:
        return written._replace(doubt="that tag often says when a file was written")
    return Dating(None)
