"""Tries to tell neighbouring inputs apart from the real pre-filter and noise.

The claim is that no test does better than against a Gaussian shift of μ: for every threshold,
Φ⁻¹(1 − false positives) − Φ⁻¹(false negatives) ≤ μ. A group of c like people is then bounded by
c·μ (Dong, Roth and Su, 2022, Theorem 2.14), which magnifies a fault enough to measure it in a
few thousand trials. Error rates get Clopper-Pearson limits, so the bound holds with the stated
confidence whatever the noise really is. It is reported as the epsilon of that shift.

The worst person is found by a search of its own, which shares no code with the sensitivity bounds.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import betaincinv, ndtri

from beam_dp import spectra
from beam_dp.privacy import calibration, keys
from beam_dp.privacy.prefilter import Prefilter, allowed_shift

CONFIDENCE = 0.999
_GROUP_SHIFT = 2.5
_BLOCK = 4096
_PROBE_BLOCKS = 34  # long enough to hold a repeat at the jobs' own block length
_PROBE_CHANNELS = 64
_SEARCH_ZONES = 64

Visit = tuple[int, int, int]  # zone, period, events (which may be negative)


@dataclasses.dataclass(frozen=True)
class Audit:
    claimed_epsilon: float
    delta: float
    lower_bounds: dict[str, float]  # on epsilon, by test
    passed: bool
    trials: int


def _columns(prefilter: Prefilter) -> dict[int, dict[int, np.ndarray]]:
    columns: dict[int, dict[int, np.ndarray]] = {}
    for number, channel in enumerate(prefilter.channels):
        for feed in channel.feeds:
            for zone in feed.zones:
                columns.setdefault(zone, {})[number] = feed.taps / channel.sigma
    return columns


def worst_visits(prefilter: Prefilter) -> list[Visit]:
    """Greedily adds the visit that moves the signal most."""
    privacy, columns = prefilter.privacy, _columns(prefilter)
    longest = max(len(taps) for column in columns.values() for taps in column.values())
    span = 1
    if privacy.visits_per_zone > 1 or any(len(channel.feeds) > 1 for channel in prefilter.channels):
        span = privacy.visits_per_zone * min(privacy.min_gap, longest) + min(longest, _BLOCK)
    gap = min(privacy.min_gap, longest)  # visits further apart than the taps reach do not meet
    moved = np.zeros((len(prefilter.channels), span + longest))

    def gain(zone: int) -> np.ndarray:
        """Twice the overlap of a visit at each period with the change so far."""
        overlaps = [
            spectra.convolve(moved[c], taps[::-1])[len(taps) - 1 :][:span]
            for c, taps in columns[zone].items()
        ]
        return 2 * privacy.events_per_visit[zone] * np.sum(overlaps, axis=0)

    alone = {
        z: privacy.events_per_visit[z] ** 2 * sum(t @ t for t in c.values())
        for z, c in columns.items()
    }
    waiting, visits = sorted(columns, key=lambda zone: -alone[zone]), []
    for _ in range(min(privacy.zones_per_person or len(waiting), len(waiting))):
        choices = waiting[: _SEARCH_ZONES if privacy.zones_per_person else 1]
        zone = max(choices, key=lambda z: alone[z] + np.abs(gain(z)).max())
        waiting.remove(zone)
        free = np.ones(span, bool)
        for _ in range(privacy.visits_per_zone):
            if not free.any():
                break
            overlap = gain(zone)
            period = int(np.argmax(np.where(free, np.abs(overlap).round(12), -1)))
            events = privacy.events_per_visit[zone] * (-1 if overlap[period] < -1e-12 else 1)
            free[max(period - gap + 1, 0) : period + gap] = False
            visits.append((zone, period, events))
            for channel, taps in columns[zone].items():
                moved[channel, period : period + len(taps)] += events * taps
    return visits


def _filtered(
    prefilter: Prefilter, visits: Sequence[Visit], people: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gu for two inputs that differ by `people` such persons, up to where the change is spent."""
    periods = (
        max(period for _, period, _ in visits) + max(shard.memory for shard in prefilter.shards) + 1
    )
    counts = np.zeros((2, max(prefilter.zones) + 1, periods), np.int64)
    for zone, period, events in visits:
        counts[int(events > 0), zone, period] += people * abs(events)
    without, with_ = (
        np.vstack(
            [
                shard.filter(shard.initial_state(), side[shard.zones])[1]
                for shard in prefilter.shards
            ]
        )
        for side in counts
    )
    length = spectra.trim((with_ - without) / _sigmas(prefilter), 0.03).shape[1]
    return without[:, :length], with_[:, :length]


def _sigmas(prefilter: Prefilter) -> np.ndarray:
    return np.array([[channel.sigma] for channel in prefilter.channels])


def _noisy(
    prefilter: Prefilter,
    filtered: np.ndarray,
    first: int,
    key: keys.Key,
    shards: set[int] | None = None,
) -> np.ndarray:
    """The private signal in units of the claimed noise, from all shards or from some."""
    signal = np.zeros(filtered.shape)
    for number, shard in enumerate(prefilter.shards):
        if shards is None or number in shards:
            rows = slice(shard.first, shard.first + len(shard.channels))
            signal[rows] = shard.add_noise(filtered[rows], first, key)
    return signal / _sigmas(prefilter)


def _suspects(prefilter: Prefilter, key: keys.Key) -> tuple[tuple[int, int] | None, int]:
    """In the noise of a silent input: the two channels, and the lag, that are most alike."""
    size = len(prefilter.shards[0].channels)
    count = min(len(prefilter.channels), _PROBE_CHANNELS)
    silent = np.zeros((len(prefilter.channels), _BLOCK), np.int64)
    first = _noisy(prefilter, silent, 0, key, set(range(-(-count // size))))[:count]
    likeness = np.triu(np.abs(first @ first.T), 1)
    a, b = np.unravel_index(likeness.argmax(), likeness.shape)
    shard = prefilter.shards[0]
    run = (
        np.concatenate(
            [shard.add_noise(silent[:size], i * _BLOCK, key)[0] for i in range(_PROBE_BLOCKS)]
        )
        * 1.0
    )
    lag = int(np.abs(spectra.convolve(run, run[::-1])[len(run) :]).argmax()) + 1
    return (int(a), int(b)) if count > 1 else None, lag


def _shift_bound(without: np.ndarray, with_: np.ndarray, level: float) -> float:
    """Picks a threshold on a quarter of the trials, and bounds its error rates on the rest."""

    def bound(low: np.ndarray, high: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        errors = np.array(
            [
                len(low) - np.searchsorted(np.sort(low), threshold, "right"),
                np.searchsorted(np.sort(high), threshold, "right"),
            ]
        )
        rates = np.where(
            errors < len(low),
            betaincinv(errors + 1, np.maximum(len(low) - errors, 1), 1 - level / 2),
            1,
        )
        return -ndtri(rates).sum(axis=0)

    split = len(without) // 4
    quantiles = np.quantile(
        np.concatenate([without[:split], with_[:split]]), np.linspace(0.3, 0.7, 9)
    )
    best = quantiles[[int(bound(without[:split], with_[:split], quantiles).argmax())]]
    return max(float(bound(without[split:], with_[split:], best)[0]), 0.0)


def audit(prefilter: Prefilter, trials: int = 4000, seed: int | None = None) -> Audit:
    privacy, claim = prefilter.privacy, allowed_shift(prefilter.privacy)
    people = max(round(_GROUP_SHIFT / claim), 1)
    counter = iter(range(1 << 62))

    def new_key() -> keys.Key:
        return keys.make_key("", insecure_seed=None if seed is None else seed << 32 | next(counter))

    visits = worst_visits(prefilter)
    worst = _filtered(prefilter, visits, people)
    change = (worst[1] - worst[0]) / _sigmas(prefilter)
    size = len(prefilter.shards[0].channels)
    touched = set((np.flatnonzero(change.any(axis=1)) // size).tolist())
    # Against independent Gaussian noise, this is the likelihood ratio: the best test there is.
    tests: dict[
        str, tuple[tuple[np.ndarray, np.ndarray], Callable[[np.ndarray, keys.Key], float], int]
    ] = {
        "matched filter": (
            worst,
            lambda u, key: float(np.sum(change * _noisy(prefilter, u, 0, key, touched))),
            trials,
        )
    }

    # If noise is used twice, a silent stretch gives it away, and subtracting it bares the person.
    pair, lag = _suspects(prefilter, new_key())

    def one_visit(channel: int) -> tuple[np.ndarray, np.ndarray]:
        zone = prefilter.channels[channel].feeds[0].zones[0]
        without, with_ = _filtered(prefilter, [(zone, 0, privacy.events_per_visit[zone])], people)
        return without[:, : min(lag, 256)], with_[:, : min(lag, 256)]

    def against_later(u: np.ndarray, key: keys.Key) -> float:
        return float(
            np.sum(
                (_noisy(prefilter, u, 0, key, {0}) - _noisy(prefilter, 0 * u, lag, key, {0}))[0]
                ** 2
            )
        )

    tests["noise of other periods"] = (one_visit(0), against_later, trials // 2)
    if pair:
        a, b = pair

        def against_other(u: np.ndarray, key: keys.Key) -> float:
            signal = _noisy(prefilter, u, 0, key, {a // size, b // size})
            return float(np.sum((signal[a] - signal[b]) ** 2))

        tests["noise of other zones"] = (one_visit(a), against_other, trials // 2)

    shifts = {}
    for name, (inputs, statistic, count) in tests.items():
        without, with_ = (np.array([statistic(u, new_key()) for _ in range(count)]) for u in inputs)
        shifts[name] = _shift_bound(without, with_, (1 - CONFIDENCE) / len(tests)) / people
    bounds = {name: calibration.epsilon_at(privacy.delta, shift) for name, shift in shifts.items()}
    return Audit(privacy.epsilon, privacy.delta, bounds, max(shifts.values()) <= claim, trials)
