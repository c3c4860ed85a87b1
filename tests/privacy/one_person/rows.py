"""What a row stands for. Each function sets some keys of `input`, and makes rows to match."""

import dataclasses
from collections import defaultdict
from random import Random

from beam_dp.spec import limits
from tests.privacy.one_person.log import Row
from tests.privacy.one_person.world import LENGTH, MINUTE, PERIODS, SENSORS

# How many people a row stands for without the subject, by the way that its count is written. With
# the subject, the row may come into being, get another digit or pass a limit.
CROWDS = {
    "whole": [0, 2, 999, limits.COUNT, limits.COUNT],
    "decimals": [0, 1, 2, 200],
    "grouped": [999, 999, 999, 999_999],
}


def single_events(rng, world, log):
    _row_per_event(log)
    for chance, option in EVENT_OPTIONS:
        if rng.random() < chance:
            option(rng, world, log)


def changes(rng, world, log):
    _row_per_event(log)
    log.keys |= {"changes": True, "where": {"state": ["ON"]}}
    _add_column(log, "state", "text", lambda row, dice: dice.choice(["ON", "OFF"]))


def counts(rng, world, log):
    """A row for each sensor and interval."""
    intervals, style = _Intervals(rng, world), rng.choice(list(CROWDS))
    crowd = _crowds(rng, world, intervals, rng.choice(CROWDS[style]))
    spell = _count_style(rng, log, style)
    omits_zeros = style != "decimals" and rng.random() < 0.3

    def cells(events):
        for place, own in intervals.sort(events).items():
            if (count := crowd[place] + len(own)) or not omits_zeros:
                yield place, {"count": spell(count)}

    _row_per_interval(rng, log, intervals, cells, may_be_wide=not omits_zeros)


def means(rng, world, log):
    """A row has a count and the mean of its events' values, as a roadside radar writes."""
    intervals = _Intervals(rng, world)
    crowd = _crowds(rng, world, intervals, rng.choice([0, 2, 200, 20_000, limits.VALUE_COUNT]))
    log.keys["value"] = "value"
    log.columns |= {"count": "int", "value": "float"}
    if rng.random() < 0.7:  # the terms on which the guarantee covers such rows
        log.keys["max_count"] = rng.choice([1, 3, 200])
        log.weight = 2 * log.keys["max_count"]
    decimals, highest = rng.choice([0, 1, 12]), rng.choice([100, 999])
    # The crowd's mean may lie at the very edge between two ways of rounding it.
    usual = rng.choice([0, rng.uniform(0, 100), 50.49999, 50.04999])

    def cells(events):
        for place, own in intervals.sort(events).items():
            count = crowd[place] + len(own)
            total = crowd[place] * usual + sum(event.level * highest for event in own)
            mean = round(total / count, decimals) if count else None
            yield place, {"count": count, "value": mean}

    _row_per_interval(rng, log, intervals, cells, may_be_wide=False)


def registers(rng, world, log):
    """As the guarantee assumes, nobody has a say in when a register is read or reset, a false
    reading falls further than any true rise, and no rise after a reset is as large."""
    intervals = _Intervals(rng, world)
    log.keys["cumulative"] = True
    spell = _count_style(
        rng, log, rng.choice(["whole", "whole", "decimals", "decimals", "grouped"])
    )
    places, trouble = list(intervals.sort([])), rng.choice([None, "resets", "dropouts"])
    if trouble == "resets" and log.keys["max_count"]:
        log.keys["max_count"] = 1000
    first = 48_000 if trouble == "dropouts" else rng.choice([0, 990, 48_000])
    rises = {place: rng.choice([0, 1, 1, 2, 5]) for place in places}
    troubled = dict.fromkeys(rng.sample(places, len(places) // 5), trouble)

    def cells(events):
        reading = dict.fromkeys(SENSORS, first)
        for place, own in intervals.sort(events).items():
            sensor, own_trouble = place[1], troubled.get(place)
            before = 0 if own_trouble == "resets" else reading[sensor]
            reading[sensor] = before + rises[place] + len(own)
            yield place, {"count": spell(0 if own_trouble == "dropouts" else reading[sensor])}

    _row_per_interval(rng, log, intervals, cells, may_be_wide=True)


def times_in_columns(rng, world, log):
    """A row is a round of the building, with the time at which it passed each sensor."""
    log.keys["wide"], log.has_own_rows = "times", True
    log.columns |= dict.fromkeys(SENSORS, "instant")

    def to_rows(events):
        rounds = defaultdict(list)
        for event in events:
            own = rounds[event.person, world.unit_of(event.time)]
            if not own or own[-1].cells.get(event.sensor):
                own.append(Row(dict.fromkeys(SENSORS), event.seed, event))
            if event.sensor in SENSORS:
                own[-1].cells[event.sensor] = event.time
        return sorted((row for own in rounds.values() for row in own), key=lambda row: row.seed)

    log.to_rows = to_rows


def person(rng, world, log):
    log.keys["person"] = "badge"
    style = rng.choice(["number", "text", "padded", "awkward"])
    if style == "padded":
        log.keys["ignore_zeros"] = True

    def badge(row, dice):
        number = row.event.person
        return {
            "number": number,
            "text": dice.choice(["{}", " {} ", "{}.0"]).format(number),
            "padded": "0" * dice.randrange(3) + str(number),
            "awkward": f'O\'Neil, "{number}"\né',
        }[style]

    _add_column(log, "badge", "int" if style == "number" else "text", badge)
    if rng.random() < 0.25:
        log.keys |= {"count": "count", "max_count": rng.choice([None, 2])}
        _add_column(log, "count", "int", lambda row, dice: dice.choice([0, 1, 1, 3, 5000]))


def value(rng, world, log):
    log.keys["value"] = "value"
    _add_column(log, "value", "float", lambda row, dice: 110.0 * row.event.level - 5)


def where(rng, world, log):
    """Each event is followed by rows that do not count, and that the limits do not cover."""
    log.keys["where"], log.columns["state"] = {"state": ["ON", "OPEN"]}, "text"

    def with_ends(row):
        row.cells["state"] = "ON"
        return [row, *(_copy(row, n, state="OFF") for n in range(row.seed % 3))]

    _expand(log, with_ends)


def ids(rng, world, log):
    """An event may be delivered several times, and an id may be given to a stranger as well."""
    if "person" not in log.keys and "value" not in log.keys and rng.random() < 0.5:
        value(rng, world, log)  # in which the stranger's row can differ
    world.events += [
        dataclasses.replace(own, person=99, level=1 - own.level, seed=own.seed + 9, is_odd=False)
        for own in world.removed * rng.choice([0, 1, 1, 1])
    ]
    log.keys["id"] = "ticket"
    _add_column(log, "ticket", "int", lambda row, dice: row.event.ticket)
    _expand(log, lambda row: [row, *(_copy(row) for _ in range(row.seed % 5 // 2))])


def debounce(rng, world, log):
    """A sensor may fire several times at once."""
    if not (log.keys.get("count") or log.keys.get("value")):
        log.keys["debounce"] = rng.choice(["1s", "1min", "5min"])
        _expand(log, lambda row: [row, *(_copy(row) for _ in range(row.seed % 7 // 3))])


def _row_per_event(log):
    log.has_own_rows = True
    log.columns |= {"time": "instant", "sensor": "text"}
    log.to_rows = lambda events: [
        Row({"time": event.time, "sensor": event.sensor}, event.seed, event) for event in events
    ]


def _add_column(log, name, kind, cell):
    log.columns[name] = kind
    log.edits.append(lambda row, dice: row.cells.update({name: cell(row, dice)}))


def _expand(log, rows_for):
    before = log.to_rows
    log.to_rows = lambda events: [new for row in before(events) for new in rows_for(row)]


def _copy(row, number=None, **cells):
    """With a number, the copy has dice of its own."""
    seed = row.seed if number is None else row.seed + 1 + number
    return dataclasses.replace(row, cells=row.cells | cells, seed=seed)


class _Intervals:
    """The intervals at which the sensors report. They divide the period."""

    def __init__(self, rng, world):
        self._start = world.start
        self._length = rng.choice([15 * MINUTE, PERIODS[world.period] or 60 * MINUTE])

    def sort(self, events):
        """The events of each interval and sensor, in the order of time."""
        numbers = range(-1, LENGTH // self._length + 1)
        found = {(number, sensor): [] for number in numbers for sensor in SENSORS}
        for event in events:
            found.get(((event.time - self._start) // self._length, event.sensor), []).append(event)
        return found

    def start_of(self, number):
        return self._start + number * self._length


def _crowds(rng, world, intervals, size):
    """How many strangers pass in each interval and sensor. Most rows then have this size."""
    return {
        place: max(size - len(others), 0) if rng.random() < 0.9 else rng.randrange(7)
        for place, others in intervals.sort(world.others).items()
    }


def _count_style(rng, log, style):
    """Sets the keys about counts, and returns what writes one."""
    log.keys["max_count"] = rng.choice([None, None, None, None, 3, 1000])
    log.columns["count"] = {"whole": "int", "decimals": "float", "grouped": "text"}[style]
    if style == "decimals":
        log.keys["round_counts"] = True
        gain, offset = rng.choice([1, 1, 0.5, 0.93]), rng.choice([0.5, 0.5, 0.5, 0.25])
        return lambda count: round(count * gain + offset, 2)
    if style == "grouped":
        name, mark = rng.choice([("comma", ","), ("point", "."), (None, ","), (None, " ")])
        log.keys["thousands"], log.fits_spec = name, bool(name) or mark == " "
        return lambda count: f"{count:,}".replace(",", mark)
    return int


def _row_per_interval(rng, log, intervals, cells, may_be_wide):
    """`cells` gives those of each interval and sensor. An export may repeat rows, with their id."""
    seed, is_wide = rng.getrandbits(32), may_be_wide and rng.random() < 0.3
    log.columns["time"] = "instant"
    if is_wide:
        log.keys["wide"] = True
        log.columns |= dict.fromkeys(SENSORS, log.columns.pop("count"))
    else:
        log.keys["count"], log.columns["sensor"] = "count", "text"

    def to_rows(events):
        rows = {}
        for (number, sensor), own in cells(events):
            place = (number, 0 if is_wide else SENSORS.index(sensor))
            row = rows.setdefault(
                place, Row({"time": intervals.start_of(number)}, hash((seed, *place)))
            )
            row.cells |= {sensor: own["count"]} if is_wide else own | {"sensor": sensor}
        return list(rows.values())

    log.to_rows = to_rows
    if rng.random() < 0.2:
        log.keys["id"] = "ticket"
        _add_column(log, "ticket", "int", lambda row, dice: row.seed % 10**9)
        _expand(log, lambda row: [row, _copy(row)] if Random(row.seed).random() < 0.2 else [row])


# Each with its weight, or its chance.
KINDS = {single_events: 12, changes: 1, counts: 4, means: 1.5, registers: 4, times_in_columns: 1}
EVENT_OPTIONS = [(0.5, person), (0.35, value), (0.25, where), (0.45, ids), (0.25, debounce)]
