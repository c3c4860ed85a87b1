"""The plan: everything that a job needs, decided before it sees any data."""

import dataclasses
import functools
import math
from pathlib import Path

from beam_dp.design import channels
from beam_dp.design.groups import build_groups
from beam_dp.design.model_prefilter import Search
from beam_dp.design.target import Target, build_target
from beam_dp.errors import BeamDpError, suggest
from beam_dp.models.model import Model
from beam_dp.postfilters.group import Group
from beam_dp.privacy import guarantee
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.types import MECHANISMS, MODEL_MECHANISMS, Spec


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The result of `design`. Public: `spec`, `mechanism`, `rmse` and `guarantee`."""

    spec: Spec
    mechanism: str
    prefilter: Prefilter
    groups: tuple[Group, ...]
    notes: tuple[str, ...] = ()

    @functools.cached_property
    def rmse(self) -> dict[str, float]:
        """Each output's expected root mean square error."""
        errors = {
            n: e for group in self.groups for n, e in zip(group.names, group.mean_square_errors())
        }
        return {output.name: math.sqrt(errors[output.name]) for output in self.spec.outputs}

    @property
    def guarantee(self) -> str:
        """Who is protected, and under what assumption, in plain words."""
        return guarantee.in_words(self.spec)

    @property
    def delay(self) -> int:
        return self.groups[0].linear.delay

    def __repr__(self) -> str:
        return f"Plan({self.spec.name!r}, mechanism={self.mechanism!r})"


def design(
    spec: Spec, *, model: Model | str | Path | None = None, mechanism: str | None = None
) -> Plan:
    """Designs the filters and the noise for a spec. It reads no events and does not import Beam.

    Args:
        spec: What to publish.
        model: A model or its file, for `wiener`, `decision_feedback` and forecasts.
        mechanism: Overrides the spec's. The default is `wiener` with a model and `zfe` without.
    """
    model, mechanism = _resolve(spec, model, mechanism)
    target = build_target(spec, model)
    prefilter = _prefilter(spec, target, model, mechanism)
    return Plan(
        spec, mechanism, prefilter, *build_groups(spec, target, prefilter, model, mechanism)
    )


def design_for_signal(
    spec: Spec, prefilter: Prefilter, made_by: str, model: Model | None, mechanism: str | None
) -> Plan:
    """New post-filters for a signal whose pre-filter the mechanism `made_by` has fixed."""
    fallback = made_by if made_by.endswith("_noise") and model is None else None
    model, mechanism = _resolve(spec, model, mechanism or spec.mechanism.type or fallback)
    target, names = build_target(spec, model), list(spec.zones)
    if "output_noise" in (made_by, mechanism):
        fresh = channels.output_noise(target, spec.privacy)
        if made_by != mechanism or _feeds(fresh) != _feeds(prefilter):
            raise BeamDpError(
                "An output_noise signal holds its own outputs and nothing else, so neither they "
                "nor the mechanism can change. Restore them, or start a new release."
            )
    else:
        if missing := target.columns.keys() - set(prefilter.zones):
            raise BeamDpError(
                f"The zone '{names[min(missing)]}' fed no output when this signal was made, so it "
                "was never measured. Leave it out of the outputs, or start a new release."
            )
        for pool in (channel.feeds[0].zones for channel in prefilter.channels):
            if any(target.columns.get(zone) != target.columns.get(pool[0]) for zone in pool):
                raise BeamDpError(
                    f"The zone '{names[pool[0]]}' was pooled with others before the noise, so "
                    "outputs must treat them all alike. Do so, or start a new release."
                )
    return Plan(
        spec, mechanism, prefilter, *build_groups(spec, target, prefilter, model, mechanism)
    )


def _feeds(prefilter: Prefilter) -> list[list[object]]:
    return [[(f.zones, f.taps.tolist()) for f in channel.feeds] for channel in prefilter.channels]


def _resolve(
    spec: Spec, model: Model | str | Path | None, mechanism: str | None
) -> tuple[Model | None, str]:
    if not isinstance(spec, Spec):
        raise BeamDpError("Expected a Spec. Make one with Spec.from_file or Spec.from_dict.")
    if isinstance(model, str | Path):
        model = Model.from_file(model)
    mechanism = mechanism or spec.mechanism.type or ("wiener" if model else "zfe")
    if mechanism not in MECHANISMS:
        raise BeamDpError(f"There is no mechanism '{mechanism}'. {suggest(mechanism, MECHANISMS)}")
    if mechanism in MODEL_MECHANISMS and model is None:
        raise BeamDpError(
            f"The mechanism {mechanism} needs a model. Make one with `beam-dp fit` and pass it "
            "with --model, or use zfe."
        )
    return model and model.for_spec(spec), mechanism


def _prefilter(spec: Spec, target: Target, model: Model | None, mechanism: str) -> Prefilter:
    if mechanism == "input_noise":
        return channels.input_noise(target, spec.privacy)
    if mechanism == "output_noise":
        return channels.output_noise(target, spec.privacy)
    prefilter, loads = channels.zero_forcing(target, spec.privacy)
    asked = spec.mechanism
    # A running total and a zero-forcing forward filter both have to undo G.
    must_invert = target.cumulative or (
        mechanism == "decision_feedback" and asked.forward == "zero_forcing"
    )
    if model is None or mechanism == "zfe" or must_invert or asked.prefilter == "zero_forcing":
        return prefilter
    return Search(target, prefilter, loads, model, asked.delay).best(asked.prefilter)


def require_plan(plan: object) -> Plan:
    if not isinstance(plan, Plan):
        raise BeamDpError(
            f"Expected a plan, not a {type(plan).__name__}. Pass beam_dp.design(spec)."
        )
    return plan
