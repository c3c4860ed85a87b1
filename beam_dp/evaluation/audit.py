"""Tries to tell neighbouring inputs apart from the real pre-filter and noise.

The claim is that no test does better than against a Gaussian shift of μ: for every threshold,
Φ⁻¹(1 − false positives) − Φ⁻¹(false negatives) ≤ μ. A group of c like people is then bounded by
c·μ (Dong, Roth and Su, 2022, Theorem 2.14), which magnifies a fault enough to measure it in a
few thousand trials. Error rates get Clopper-Pearson limits, so the bound holds with the stated
confidence whatever the noise really is. It is reported as the epsilon of that shift.

With Laplace noise the claim is a pure ε: no event is over exp(c·ε) times as likely with the group
as without. The event that comes closest is that every changed value looks changed, which is too
rare to sample. For independent noise its ratio is the product of each value's own, so the audit
bounds those, from many draws of each channel's noise.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from beam_dp import progress, spectra
from beam_dp.evaluation.worst import Visit, worst_visits
from beam_dp.plan.design import Plan
from beam_dp.privacy import calibration, keys
from beam_dp.privacy.prefilter import Prefilter, Shard, allowed_shift

CONFIDENCE = 0.999
_GROUP_SHIFT = 2.5
_BLOCK = 4096
_PROBE_BLOCKS = 34  # long enough to hold a repeat at the jobs' own block length
_PROBE_CHANNELS = 64
_VALUES_PER_KEY, _MOST_COPIES = 1 << 14, 8
_DRAWS_PER_TRIAL = 256
_LAPLACE_STEP = 1.2  # the shift at which a ratio is measured best, in units of the noise's scale

Statistic = Callable[[np.ndarray, keys.Key], Any]  # of a filtered signal: one trial's, or several


@dataclasses.dataclass(frozen=True)
class Audit:
    claimed_epsilon: float
    delta: float
    lower_bounds: dict[str, float]  # on epsilon, by test
    passed: bool
    trials: int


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
    tail = 0 if prefilter.privacy.noise == "laplace" else 0.03
    length = spectra.trim((with_ - without) / _sigmas(prefilter), tail).shape[1]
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


def _shift_bound(without: np.ndarray, with_: np.ndarray, level: float, pure: bool) -> float:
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
        if pure:
            return np.log(np.maximum(1 - rates[::-1], 1e-300) / rates).max(axis=0)
        return -ndtri(rates).sum(axis=0)

    split = len(without) // 4
    quantiles = np.quantile(
        np.concatenate([without[:split], with_[:split]]), np.linspace(0.3, 0.7, 9)
    )
    best = quantiles[[int(bound(without[:split], with_[:split], quantiles).argmax())]]
    return max(float(bound(without[split:], with_[split:], best)[0]), 0.0)


def _pure_bound(
    prefilter: Prefilter, change: np.ndarray, draws: int, key: keys.Key, level: float
) -> float:
    """A lower bound on the pure ε of a change of the filtered signal.

    If a shift of s makes some event R times as likely, then each step of one has a loss of at least
    ln(R)/s. That holds for every step, as long as the noise is the same whatever it is added to.
    """
    sizes, total = np.abs(change).sum(axis=1), 0.0
    by_sigma: dict[float, list[int]] = {}
    for number in np.flatnonzero(sizes).tolist():
        by_sigma.setdefault(prefilter.channels[number].sigma, []).append(number)
    for sigma, numbers in by_sigma.items():
        step, each = max(round(_LAPLACE_STEP * sigma / 2**0.5), 1), draws // len(by_sigma) + 64
        high = np.zeros(2)
        for number in (tried := numbers[:_PROBE_CHANNELS]):
            alone = Shard(number, prefilter.channels[number : number + 1], 0, "laplace")
            for side in (0, 1):
                values = np.full((1, each // len(tried) + 1), side * step)
                high[side] += np.count_nonzero(alone.add_noise(values, 0, key) >= step)
        n, tail = (each // len(tried) + 1) * len(tried), level / 2 / len(by_sigma)
        most = betaincinv(high[0] + 1, max(n - high[0], 1), 1 - tail)
        least = betaincinv(high[1], n - high[1] + 1, tail) if high[1] else 0
        total += sizes[numbers].sum() * np.log(max(least / most, 1)) / step
    return float(total)


def audit(plan: Plan, trials: int = 4000, seed: int | None = None) -> Audit:
    prefilter = plan.prefilter
    privacy, claim = prefilter.privacy, allowed_shift(prefilter.privacy)
    pure, people = privacy.noise == "laplace", max(round(_GROUP_SHIFT / claim), 1)
    counter = iter(range(1 << 62))

    def new_key() -> keys.Key:
        return keys.make_key("", insecure_seed=None if seed is None else seed << 32 | next(counter))

    visits = worst_visits(prefilter, plan.spec)
    worst = _filtered(prefilter, visits, people)
    change = (worst[1] - worst[0]) / _sigmas(prefilter)
    size = len(prefilter.shards[0].channels)
    touched = set((np.flatnonzero(change.any(axis=1)) // size).tolist())
    # A short change is tried several times in a row under each key.
    copies = int(np.clip(_VALUES_PER_KEY // change.size, 1, _MOST_COPIES))

    def matched(u: np.ndarray, key: keys.Key) -> np.ndarray:
        """Against independent Gaussian noise, the likelihood ratio: the best test there is."""
        signal = _noisy(prefilter, np.tile(u, copies), 0, key, touched)
        return np.einsum("ckt,ct->k", signal.reshape(len(u), copies, -1), change)

    tests: dict[str, tuple[tuple[np.ndarray, np.ndarray], Statistic, int]] = {
        "matched filter": (worst, matched, trials)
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

    shifts, level = {}, (1 - CONFIDENCE) / len(tests)
    if pure:
        del tests["matched filter"]
        draws = trials * _DRAWS_PER_TRIAL
        found = _pure_bound(prefilter, worst[1] - worst[0], draws, new_key(), level)
        shifts["likelihood ratio"] = found / people
    with progress.counting("Auditing", 2 * sum(test[2] for test in tests.values())) as advance:
        for name, (inputs, statistic, count) in tests.items():
            sides: list[list[Any]] = [[], []]
            for side, _ in np.ndindex(2, count):
                sides[side].append(statistic(inputs[side], new_key()))
                advance(1)
            shifts[name] = (
                _shift_bound(np.ravel(sides[0]), np.ravel(sides[1]), level, pure) / people
            )
    delta = 0 if pure else privacy.delta
    bounds = {n: s if pure else calibration.epsilon_at(delta, s) for n, s in shifts.items()}
    return Audit(privacy.epsilon, delta, bounds, max(shifts.values()) <= claim, trials)
