"""People, their events, and all of the spec but `input`."""

import dataclasses
import datetime as dt
from collections import Counter
from itertools import pairwise
from zoneinfo import ZoneInfo

SUBJECT = 7  # the person of whom one unit is removed
ZONES = {"lobby": ["m1", "m2"], "lab": ["m3"]}
SENSORS = ["m1", "m2", "m3"]
STRAY = "m9"  # a sensor in no zone
MINUTE, HOUR = dt.timedelta(minutes=1), dt.timedelta(hours=1)
LENGTH = 8 * HOUR
# The clocks go back in the first two nights and forward in the third. In the others, a week and a
# month end.
NIGHTS = [
    ("Europe/Berlin", "2024-10-26 22:00"),
    ("America/New_York", "2024-11-02 21:00"),
    ("Europe/Berlin", "2024-03-30 22:00"),
    ("Asia/Kolkata", "2024-03-31 22:00"),
    ("UTC", "2024-03-31 22:00"),
]
CLOCKS_CHANGE = (4 * 3600, 6 * 3600)  # between so many seconds into a night
PERIODS = {"15min": 15 * MINUTE, "30min": 30 * MINUTE, "1h": HOUR, "day": None}
FILTERS = [
    {"type": "count"},
    {"type": "moving_sum", "window": 3},
    {"type": "fir", "taps": [1, -1]},
    {"type": "total", "per": "day"},
]


@dataclasses.dataclass(frozen=True)
class Event:
    person: int
    time: dt.datetime  # in UTC
    sensor: str
    level: float  # where its value lies: 0 and 1 are the ends of the usual range
    ticket: int  # the id that the sensor gave it
    seed: int  # settles whatever else is written about it
    is_odd: bool  # whether its row may hold awkward content


@dataclasses.dataclass
class World:
    zone: ZoneInfo
    start: dt.datetime
    period: str
    unit: str
    events: list = dataclasses.field(default_factory=list)
    removed: list = dataclasses.field(default_factory=list)  # the subject's events in one unit

    @property
    def others(self):
        gone = set(self.removed)
        return [event for event in self.events if event not in gone]

    def local(self, time):
        return time.astimezone(self.zone).replace(tzinfo=None)

    def is_near_repeated_hour(self, time):
        """Whether it is in that hour's second round, or in a row that began in it."""
        return any((time - back).astimezone(self.zone).fold for back in (0 * HOUR, HOUR))

    def period_of(self, time):
        if length := PERIODS[self.period]:
            return (time - self.start) // length
        return self.local(time).toordinal()

    def unit_of(self, time):
        day = self.local(time).date()
        units = {"release": 0, "day": day, "week": day.isocalendar()[:2], "month": day.month}
        return units[self.unit]


def draw_world(rng):
    name, evening = rng.choices(NIGHTS, [3, 3, 1, 1, 1])[0]
    zone, period = ZoneInfo(name), rng.choices(list(PERIODS), [4, 2, 2, 1])[0]
    start = dt.datetime.fromisoformat(evening).replace(tzinfo=zone).astimezone(dt.UTC)
    if period != "day" and rng.random() < 0.2:
        start += 10 * MINUTE  # so that a period spans midnight
    world = World(zone, start, period, rng.choice(["release", "day", "day", "week", "month"]))

    def event(person, time, sensor):
        level = rng.choice([0, 0, 1, 1, rng.random()])
        is_odd = rng.random() < (0.9 if person == SUBJECT else 0.01)
        ticket = rng.randrange(1, 10**6)
        return Event(person, time, sensor, level, ticket, rng.getrandbits(48), is_odd)

    def any_time():
        step = rng.choice([1, 1, 900])  # some fall on the edge of a period
        low, high = rng.choice([(-900, LENGTH.seconds + 900), CLOCKS_CHANGE])
        return start + dt.timedelta(seconds=rng.randrange(low, high, step))

    crowd = [event(rng.randrange(10, 20), any_time(), s) for s in SENSORS * 7 + [STRAY]]
    own = []
    for _ in range(rng.choice([1, 1, 1, 2, 3, 5, 30])):
        other, habit = rng.choice(crowd), rng.choice(["alone", "alone", "beside", "again"])
        if habit == "beside":
            own.append(event(SUBJECT, other.time, other.sensor))
        elif habit == "again" and own:
            later = own[-1].time + rng.choice([0, 1, 15, 60, 60]) * MINUTE
            own.append(event(SUBJECT, later, own[-1].sensor))
        else:
            own.append(event(SUBJECT, any_time(), rng.choice(SENSORS)))
    world.events = crowd + own
    rng.shuffle(world.events)
    if rng.random() < 0.8:
        world.events.sort(key=lambda event: event.time)
    world.removed = [e for e in own if world.unit_of(e.time) == world.unit_of(own[0].time)]
    return world


def least_limits(world, log):
    """With no ids the limits are assumed. These are the lowest that the subject stays within."""
    events = {z: [e for e in world.removed if e.sensor in own] for z, own in ZONES.items()}
    visits = {z: Counter(world.period_of(e.time) for e in own) for z, own in events.items()}
    most = {zone: max(own.values(), default=1) for zone, own in visits.items()}
    periods = max(map(len, visits.values()))
    gaps = [b - a for own in visits.values() for a, b in pairwise(sorted(own))]
    is_blurred = log.has_local_times and not log.keys.get("cumulative")
    if is_blurred and any(world.is_near_repeated_hour(event.time) for event in world.removed):
        # The limits are about times as they are written, by which these visits may be one.
        most = {zone: max(len(own), 1) for zone, own in events.items()}
        periods, gaps = max(most.values()), []
    return {
        "events_per_visit": {zone: log.weight * number for zone, number in most.items()},
        "visits_per_zone": max(periods, 1),
        "zones_per_person": max(sum(map(bool, events.values())), 1),
        "min_gap": min(gaps, default=1),
    }


def any_limits(rng):
    """With ids the job enforces the limits, so they need not fit anyone."""
    if rng.random() < 0.5:
        return {"allowance": rng.choice([1, 1, 2.5, 6]), "expected_kept": rng.choice([None, 0.8])}
    return {
        "events_per_visit": rng.choice([1, 1, 2, {"lobby": 1, "lab": 3}]),
        "visits_per_zone": rng.choice([1, 1, 3]),
        "zones_per_person": rng.choice([1, "all"]),
        "min_gap": rng.choice([1, 2]),
    }


def draw_spec(rng, world, log):
    source = {key: value for key, value in log.keys.items() if value}
    privacy = any_limits(rng) if source.get("person") else least_limits(world, log)
    privacy |= {"epsilon": 1, "delta": 1e-6, "unit": world.unit}
    privacy |= {"noise": rng.choices(["gaussian", "laplace", "auto"], [8, 5, 1])[0]}
    privacy |= {"calibration": rng.choice([None, None, "kappa"])}
    output = {"zones": rng.choice(["all", "each"]), "filter": rng.choice(FILTERS)}
    mechanisms = {"zfe": 1, "input_noise": 2, "output_noise": 1}
    if source.get("value"):
        privacy["value_range"] = [0, 100]
        output |= {"statistic": rng.choice(["mean", "sum"]), "filter": rng.choice(FILTERS[:2])}
        del mechanisms["output_noise"]
    outages = []
    for _ in range(rng.choice([0, 0, 0, 1, 2])):
        begins = world.start + rng.randrange(400) * MINUTE
        ends = begins + rng.randrange(1, 120) * MINUTE
        outages.append({"sensor": rng.choice(SENSORS), "start": str(begins), "end": str(ends)})
    time = {"start": str(world.start), "period": world.period, "timezone": world.zone.key}
    time |= rng.choice([{"end": str(world.start + LENGTH)}] * 4 + [{"horizon": "1d"}])
    return {
        "time": time,
        "input": source,
        "zones": ZONES,
        "privacy": privacy,
        "outputs": {"y": output},
        "mechanism": {"type": rng.choices(list(mechanisms), mechanisms.values())[0]},
        "outages": outages or None,
    }
