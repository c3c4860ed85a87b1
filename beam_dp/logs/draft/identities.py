"""Tells the names of fixed places from what may identify people.

A draft's zones are published. So a column counts as places only on evidence that it is, and any
sign of people outweighs that. A wrong doubt costs the user a list of zones to write.
"""

import re
from collections.abc import Collection, Iterable


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_INSTRUMENTS = _set("""
    sensor detector counter reader camera cam ap accesspoint turnstile meter radar pir loop
    compteur capteur zähler zaehler
""")
_PLACES = _set("""
    station site location place door gate room zone area segment stop entrance exit floor building
    lane platform garage park street road bridge square avenue junction crossing corridor hall
    lobby lab office kitchen bathroom bedroom library quay stelle zählstelle zaehlstelle standort
    raum
""")
_WAYS = _set("direction mode")  # of passing a sensor
_PLACE_WORDS = _set("""
    north south east west main front back side upper lower central in out inbound outbound st ave
    rd dr blvd pl way path trail mall center centre market tower level wing total count counts
    hallway lounge living dining motion occupancy
""")
# Places that may be one person's own. A street or a hall is only named after someone.
_OWN_PLACES = _INSTRUMENTS | _set("office desk room bedroom bathroom kitchen lab door motion")
_PERSONAL_IDS = _set("mac email login username cardholder plate vrm imei imsi msisdn")
_PEOPLE = _PERSONAL_IDS | _set("""
    person people who user account badge card holder tag token ip mail phone mobile licence license
    client customer visitor guest member employee staff student patient resident rider driver owner
    subscriber passenger subject participant surname firstname lastname fullname hostname uid uuid
    teacher pupil doctor nurse worker operator agent cashier tenant attendee player athlete
""")
_LABELS = _set("id ids name no nr number num code key label")
# What a device that stays in one place reports. Other devices are carried around.
_READINGS = _set("motion occupancy occupied contact temperature humidity pir count")
_CARRIED = _set("wearable worn body skin heart pulse step steps patient presence")
_LOG_WORDS = _set("""
    data daten données log logs event events count counts row rows record records reading readings
    result results item items value values report export raw sheet table tabelle feuil hourly daily
    day week month january february september october november december jan feb mar march apr april
    may jun june jul july aug august sep oct nov dec
""")
_GIVEN_NAMES = _set("""
    aisha alex ali alice amy ana andrew ann anna anne ben bob carlos carol charles charlie chen
    chris dan daniel dave david elena elizabeth emily emma eve fatima frank george grace hans heidi
    ivan jack james jan jane jean jennifer jessica joe john jose joseph juan julia karen kate laura
    linda lisa luis maria marie mark mary matthew michael mike mohammed muhammad olga olivia omar
    paul peter pierre priya raj richard robert sam sara sarah sofia steve susan thomas tom wei
    william yuki
""")

_HEX = "[0-9a-f]"
_IDENTIFIERS = {
    "MAC addresses": rf"({_HEX}{{1,2}}[:-]){{5}}{_HEX}|({_HEX}{{4}}\.){{2}}{_HEX}{{4}}",
    "hexadecimal ids": rf"\b(?!\d+\b){_HEX}{{12,}}\b",
    "email addresses": r"\w@\w",
    "UUIDs": rf"{_HEX}{{8}}-{_HEX}{{4}}-",
    "IP addresses": rf"(\d{{1,3}}\.){{3}}\d|{_HEX}::|::{_HEX}|({_HEX}{{1,4}}:){{7}}",
    "phone numbers": r"\+\d([ ().-]{0,2}\d){6}|\d{3}[ ).-]{1,2}\d{3}[ .-]\d{4}|\b0\d+[ /-]\d{3}",
    "people's belongings": r"(?<=[a-z])['’]s\b|iphone|ipad|macbook|android|galaxy|pixel|laptop",
}
_PLATE = re.compile(
    r"[A-Z]{1,3}[ -][A-Z]{1,2}[ -]?\d{1,4}|(?=.*[A-Z])(?=.*\d)[A-Z\d]([ -]?[A-Z\d]){5,7}"
)
_SERIAL = re.compile(rf"(?i)\d{{6}}|({_HEX}{{2}}[: -]){{3}}{_HEX}{{2}}|\d\.\d{{4}}")
_TOKEN = re.compile(r"[A-Za-z\d+/=]{8,}")
SENSOR_CODE = re.compile(r"(?i)[mdlt]a?[ _-]?\d{1,3}")  # motion, door, light, temperature
_ADDRESS = re.compile(r"(?i)\b\d+[a-z]?,? (\w+ ){1,3}(street|st|road|rd|lane|avenue|ave|way|dr)\b")
_DOMAIN = re.compile(r"^(binary_)?sensor\.")  # Home Assistant's, for phones and doors alike
_FEW, _MANY = 30, 100  # different values
_MOSTLY = 0.8


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+", spaced.lower())


def _subject(column: str) -> str:
    """The word that says what a column holds: `reader` in `card_reader_id`."""
    known = _INSTRUMENTS | _PLACES | _WAYS | _PEOPLE | {"device", "entity"}
    words = (re.sub(r"(?<=..)(id|name)$", "", w) if w not in known else w for w in _words(column))
    return next((word for word in reversed(list(words)) if word not in _LABELS), "")


def names_ids_of_people(column: str) -> bool:
    """`student_id` and `device_mac` do, but `students` may well be a count."""
    subject, is_labelled = _subject(column), bool(_LABELS.intersection(_words(column)))
    return subject in _PERSONAL_IDS or (subject in _PEOPLE and is_labelled)


def names_ways(column: str) -> bool:
    return _subject(column) in _WAYS


def names_places(column: str) -> bool:
    return _subject(column) in _INSTRUMENTS | _PLACES


def _mentions_a_place(text: str) -> bool:
    return bool(set(_words(text)) & (_INSTRUMENTS | _PLACES | _PLACE_WORDS))


def identifier(text: str) -> str | None:
    """What kind of identifier a text holds, where its form leaves little doubt."""
    text = text[:200]
    for kind, pattern in _IDENTIFIERS.items():
        if re.search(pattern, text, re.IGNORECASE):
            return kind
    words = set(_words(text))
    if words & _GIVEN_NAMES and not words & (_PLACES | _PLACE_WORDS) - _OWN_PLACES:
        return "people's names"
    return None


def are_places(names: Collection[str]) -> bool:
    """Whether most of the names say so themselves."""
    placed = sum(_mentions_a_place(name) or bool(SENSOR_CODE.fullmatch(name)) for name in names)
    return placed >= _MOSTLY * len(names)


def may_be_a_persons(table: str, has_twins: bool) -> bool:
    """For the name of a sheet, table or array. Twins, with equal columns, may be one per person."""
    if _LOG_WORDS.issuperset(_words(table)) and re.search(r"[^\W\d]|^(19|20)\d\d\b", table):
        return False
    if has_twins:
        return not are_places([table]) or bool(looks_like([table]))
    return bool(looks_like([table])) and not _LOG_WORDS.intersection(_words(table))


def _is_full_name(text: str) -> bool:
    """`Kim Okafor`, `OKAFOR, Kim`, `K. Okafor` or `kim.okafor`."""
    parts = re.split(r"[ ,._]+", text.strip(" ."))
    is_spelt = all(re.fullmatch(r"[^\W\d_]+(['’-][^\W\d_]+)*", part) for part in parts)
    return is_spelt and 2 <= len(parts) <= 5 and not _mentions_a_place(text)


def _is_serial(text: str) -> bool:
    """A long number, or letters and digits that are mixed as in a hash."""
    turns = (len(re.findall(r"\d[A-Za-z]|[A-Za-z]\d", token)) for token in _TOKEN.findall(text))
    return bool(_SERIAL.search(text)) or any(count >= 2 for count in turns)


def looks_like(values: Iterable[str], are_counters: bool = False) -> str | None:
    """What the values look like, if any of them may be a person's.

    Counters that report at regular times often have long numbers, or a few names of two words.
    """
    values = sorted(value[:200] for value in values)
    if sum(map(_is_full_name, values)) > (len(values) // 3 if are_counters else 0):
        return "people's names"
    for value in values:
        if kind := identifier(value):
            return kind
        if _PEOPLE.intersection(_words(value)) and not _mentions_a_place(value):
            return "people's ids"
        if _is_serial(value) and not (are_counters and value.isdecimal() and len(value) < 10):
            return "serial numbers"
        if _PLATE.fullmatch(value) and not _mentions_a_place(value):
            return "number plates"
    return None


def doubt(column: str, cells: list[str], others: Collection[str], is_table: bool) -> str | None:
    """Why a column's values may not be the names of places. `others` are the log's columns."""
    values, subject = {_DOMAIN.sub("", cell) for cell in cells} - {""}, _subject(column)
    if kind := looks_like(values, is_table and names_places(column)):
        return f"the sensors look like {kind}"
    if subject in _PEOPLE or {"home", "address", *_CARRIED}.intersection(_words(column)):
        return "the name of the sensors' column suggests people"
    if not names_places(column) and any(_GIVEN_NAMES & {*_words(value)} for value in values):
        return "the sensors look like people's names"
    if (subject == "location" or not names_places(column)) and any(map(_ADDRESS.search, values)):
        return "the sensors look like people's addresses"
    is_crowd = len(values) > _FEW and (4 * len(values) > len(cells) or not names_places(column))
    if is_crowd or (len(values) > _MANY and subject not in _PLACES):
        return "there are as many sensors as there might be people"
    reported = {word for name in others for word in _words(name)}
    is_fixed = subject in ("device", "entity") and reported & _READINGS and not reported & _CARRIED
    if names_places(column) or subject in _WAYS or is_fixed or are_places(values):
        return None
    return "nothing shows that the sensors are places"
