"""How cells are named and spelt. Each function sets keys of `input`, and edits rows to match."""

import datetime as dt

from tests.privacy.one_person.world import SENSORS

DAY_FIRST = "%d/%m/%Y %H:%M:%S"
PATTERNS = [DAY_FIRST, "%b %d %Y %I:%M:%S %p"]
EXCEL_EPOCH = dt.datetime(1899, 12, 30)
# The column's type, `time_format`, and the cell for a time. The first kind gets it with no zone.
LOCAL_TIMES = [
    ("text", None, lambda time, dice: str(time)),
    ("text", None, lambda time, dice: time.isoformat()),
    ("text", DAY_FIRST, lambda time, dice: time.strftime(DAY_FIRST)),
    ("text", PATTERNS, lambda time, dice: time.strftime(dice.choice(PATTERNS))),
    ("float", "excel", lambda time, dice: (time - EXCEL_EPOCH) / dt.timedelta(days=1)),
    ("local", None, lambda time, dice: time),
]
INSTANTS = [
    ("text", None, lambda time, dice: time.isoformat()),
    ("text", None, lambda time, dice: f"{time.astimezone(dt.UTC):%Y-%m-%dT%H:%M:%SZ}"),
    ("float", "unix_s", lambda time, dice: time.timestamp()),
    ("int", "unix_ms", lambda time, dice: int(time.timestamp()) * 10**3),
    ("text", "unix_ns", lambda time, dice: str(int(time.timestamp()) * 10**9)),
    ("instant", None, lambda time, dice: time),
]


def times(rng, world, log):
    names = [name for name, kind in log.columns.items() if kind == "instant"]
    log.has_local_times = rng.random() < 0.6
    if log.has_local_times and names == ["time"] and rng.random() < 0.2:
        _date_and_clock(world, log)
        return
    kind, log.keys["time_format"], spell = rng.choice(
        LOCAL_TIMES if log.has_local_times else INSTANTS
    )
    log.columns |= dict.fromkeys(names, kind)

    def edit(row, dice):
        for name in names:
            if time := row.cells[name]:
                shown = world.local(time) if log.has_local_times else time.astimezone(world.zone)
                row.cells[name] = spell(shown, dice)

    log.edits.append(edit)


def _date_and_clock(world, log):
    log.keys["time"] = ["date", "time"]
    log.columns |= {"date": "text", "time": "text"}

    def edit(row, dice):
        row.cells["date"], row.cells["time"] = str(world.local(row.cells["time"])).split()

    log.edits.append(edit)


def sensors(rng, world, log):
    if "sensor" not in log.columns:
        return
    if rng.random() < 0.7:
        log.keys["sensor"], log.columns["device.name"] = "device.name", log.columns.pop("sensor")
        log.edits.append(lambda row, _: row.cells.update({"device.name": row.cells.pop("sensor")}))
        return
    log.keys["sensor"], log.files = "$file", SENSORS
    del log.columns["sensor"]
    log.edits.append(lambda row, dice: setattr(row, "file", row.cells.pop("sensor")))


def two_files(rng, world, log):
    if len(log.files) == 1:
        log.files = ("early", "late")
        log.edits.append(lambda row, dice: setattr(row, "file", log.files[row.seed % 2]))


def other_titles(rng, world, log):
    name = rng.choice([name for name in log.columns if "." not in name])
    log.titles[name] = rng.choice([name.upper(), "Other Name"])
    if log.titles[name] == "Other Name":
        log.keys["rename"] = {"Other Name": name}


def skip(rng, world, log):
    log.keys["on_bad_rows"] = "skip"


# Each with its chance.
OPTIONS = [(1, times), (0.3, sensors), (0.1, two_files), (0.2, other_titles), (0.8, skip)]
