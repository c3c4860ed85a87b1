"""Finds the allowance or the bounds with the least total error, on history that is public."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from beam_dp import mechanisms, progress
from beam_dp.errors import BeamDpError
from beam_dp.evaluation.compare import true_values
from beam_dp.jobs import engine
from beam_dp.jobs.gather import Gathered
from beam_dp.jobs.local import gather_history, require_spec
from beam_dp.logs.pieces import Piece
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.models.model import refuse_overlap
from beam_dp.plan.design import design, without_forecasts
from beam_dp.privacy import bounding, keys
from beam_dp.spec import limits
from beam_dp.spec.clock import HOUR, format_duration
from beam_dp.spec.types import NOISES, Privacy, Spec

_PATIENCE = 3  # worse candidates in a row, after which a search along one bound ends


def tune(spec: Spec, public_history: Any) -> dict[str, Any]:
    """Finds the allowance or the bounds with the least error, on events that you declare public.

    It adds no noise, so its result reveals that history.

    Args:
        spec: It needs `input.person`. Its range must not overlap the history.
        public_history: An Arrow table or a DataFrame of events.

    Returns:
        What `beam-dp tune --json` prints. `privacy` is the section to put into the spec, `mse` its
        total squared error, and `kept` its share of the events. `trials` has all that were tried.
    """
    return tune_pieces(spec, read_table(public_history, Decoder(require_spec(spec), history=True)))


def tune_pieces(spec: Spec, pieces: Iterable[Piece]) -> dict[str, Any]:
    tuner = Tuner(spec, pieces)
    plain, rescaled = tuner.best()

    def figures(trial: Trial) -> dict[str, Any]:
        return {
            "privacy": tuner.to_paste(trial),
            "mse": trial.mse,
            "noise_mse": trial.noise_mse,
            "dropping_mse": trial.dropping_mse,
            "kept": trial.kept,
        }

    scaled = {
        "privacy": tuner.to_paste(rescaled, rescaled=True),
        "mse": rescaled.rescaled_mse,
        "kept": rescaled.kept,
    }
    scales = spec.privacy.expected_kept and rescaled.rescaled_mse < plain.mse
    trials = sorted(tuner.trials.values(), key=lambda trial: (trial.kept, trial.mse))
    return (scaled if scales else figures(plain)) | {
        "mechanism": tuner.mechanism,
        "with_expected_kept": scaled,
        "trials": list(map(figures, trials)),
    }


@dataclasses.dataclass(frozen=True)
class Trial:
    privacy: Privacy
    kept: float
    noise_mse: float
    dropping_mse: float
    rescaled_mse: float  # the total, were the values divided by `kept`

    @property
    def mse(self) -> float:
        return self.noise_mse + self.dropping_mse


def _ladder(most: int) -> list[int]:
    """Every number up to 12, and then steps of about a sixth."""
    return sorted(
        {*range(1, min(most, 12) + 1), *np.geomspace(1, most, 60).round().astype(int).tolist()}
    )


class Tuner:
    def __init__(self, spec: Spec, pieces: Iterable[Piece]) -> None:
        if not spec.input.person:
            raise BeamDpError(
                "tune weighs noise against dropped events, and without input.person none are "
                "dropped. Add input.person, or state the bounds that you know to hold."
            )
        gathered, first, stop = gather_history(spec, pieces)
        clock = spec.time
        refuse_overlap((clock.start_of(first), clock.start_of(stop)), spec, "tune")
        if spec.privacy.unit == "release":
            stop = self._like_the_release(spec, first, stop)
        rows = bounding.condensed(gathered.rows[gathered.rows["period"] < stop], spec)
        rows["period"] -= first
        rows["tick"] -= spec.stated_time.period_at(clock.start_of(first))
        self._spec = without_forecasts(spec.with_range(clock.start_of(first), clock.start_of(stop)))
        self._asked, self._periods = spec, stop - first
        self._gathered = Gathered(gathered.cells, rows, Counter())
        everything = self._dense(self._gathered.unbounded(spec))
        self._truth = true_values(self._spec, None, everything)
        self._events = max(int(everything[spec.used_zones].sum()), 1)
        name = spec.mechanism.type or "zfe"
        self.mechanism = "zfe" if mechanisms.named(name).needs_model else name
        self.trials: dict[Privacy, Trial] = {}

    @staticmethod
    def _like_the_release(spec: Spec, first: int, stop: int) -> int:
        periods = spec.time.periods
        if periods is None or stop - first < 0.8 * periods:
            logging.getLogger("beam_dp").warning(
                "The bounds cover the whole release, which is longer than this history. It will "
                "drop more than is shown here. Set privacy.unit: day, or give more history."
            )
        return min(stop, first + (periods or stop - first))

    def _dense(self, cells: Any) -> np.ndarray:
        counts: np.ndarray = cells.dense(range(len(self._spec.series)), 0, self._periods)
        return counts

    def _try(self, privacy: Privacy) -> Trial:
        if privacy not in self.trials:
            spec = dataclasses.replace(self._spec, privacy=privacy)
            plan = design(spec, mechanism=self.mechanism)
            cells = self._gathered.bounded(spec, plan.prefilter)
            counts = self._dense(cells)
            kept = max(float(counts[spec.used_zones].sum() / self._events), 0.001)
            noiseless, noise = true_values(spec, None, counts), plan.mse
            values, extra = noiseless, noise
            if not mechanisms.named(self.mechanism).plans_exactly:
                # The history is public, so its noise needs no secret.
                _, signal = engine.privatize(plan, cells, self._periods, keys.make_key("", None, 0))
                values, extra = engine.postfilter(plan, signal)[1].values, 0
            dropping = _mse(noiseless - self._truth)
            noise = _mse(values - self._truth) + extra - dropping
            rescaled = _mse(values / kept - self._truth) + extra / kept**2
            self.trials[privacy] = Trial(privacy, kept, noise, dropping, rescaled)
            self._advance(1)
        return self.trials[privacy]

    def _along(self, start: Privacy, options: Sequence[dict[str, Any]], score: Any) -> Privacy:
        """The best of some changes, which are in the order of more noise and less dropping."""
        best, worse = self._try(start), 0
        least = np.inf
        for change in options:
            trial = self._try(dataclasses.replace(start, **change))
            worse, least = (worse + 1) * (score(trial) >= least), min(least, score(trial))
            best = min(best, trial, key=score)
            if worse >= _PATIENCE or trial.kept == 1:
                break
        return best.privacy

    def _options(self, privacy: Privacy) -> list[list[dict[str, Any]]]:
        if privacy.allowance:
            return [[{"allowance": n} for n in _ladder(limits.ALLOWANCE)]]
        zones, used = len(privacy.events_per_visit), len(self._spec.used_zones)
        gaps = {
            max(int(hours * HOUR) // self._spec.stated_time.period, 1) for hours in (4, 1, 0.25, 0)
        }
        return [
            [{"visits_per_zone": n} for n in _ladder(limits.VISITS)],
            [{"zones_per_person": n if n < used else None} for n in _ladder(used)],
            [{"events_per_visit": (n,) * zones} for n in _ladder(10**4)],
            [{"min_gap": gap} for gap in sorted(gaps, reverse=True)],
        ]

    def _search(self, noise: str, score: Any) -> Trial:
        privacy = dataclasses.replace(self._spec.privacy, noise=noise, expected_kept=None)
        before = None
        while privacy != before:
            before = privacy
            for options in self._options(privacy):
                privacy = self._along(privacy, options, score)
        return self.trials[privacy]

    def best(self) -> tuple[Trial, Trial]:
        """The best as the values come, and the best when they are divided by the share kept."""
        asked = self._spec.privacy.noise
        noises = NOISES if asked == "auto" else [asked]
        with progress.counting("Tuning", unit=" trials") as self._advance:
            plain, rescaled = (
                min((self._search(noise, score) for noise in noises), key=score)
                for score in (lambda t: t.mse, lambda t: t.rescaled_mse)
            )
        return plain, rescaled

    def to_paste(self, trial: Trial, rescaled: bool = False) -> dict[str, Any]:
        """The spec's `privacy` section."""
        kept = round(trial.kept, 3) if rescaled else None
        privacy = dataclasses.replace(trial.privacy, expected_kept=kept)
        section: dict[str, Any] = dataclasses.replace(self._asked, privacy=privacy).to_dict()[
            "privacy"
        ]
        if "min_gap" in section:
            section["min_gap"] = format_duration(privacy.min_gap * self._spec.stated_time.period)
            section.setdefault("zones_per_person", "all")
        if section["calibration"] == "tight":
            del section["calibration"]
        return section | {"noise": privacy.noise}


def _mse(errors: np.ndarray) -> float:
    return float(np.nanmean(errors**2, axis=1).sum())
