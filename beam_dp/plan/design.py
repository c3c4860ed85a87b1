"""The plan: everything that a job needs, decided before it sees any data."""

import dataclasses
import functools
import logging
import math
from pathlib import Path
from typing import Any

from beam_dp import mechanisms, progress
from beam_dp.errors import BeamDpError
from beam_dp.mechanisms.base import Brief
from beam_dp.mechanisms.common.group import Group
from beam_dp.mechanisms.common.target import build_target, no_model
from beam_dp.models.model import CountModel
from beam_dp.privacy import guarantee, shared_rows
from beam_dp.privacy.bounds import bounds_of
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec import limits
from beam_dp.spec.filters import Filter
from beam_dp.spec.types import NOISES, Spec, Term
from beam_dp.store.layout import Layout
from beam_dp.store.model import read_model


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The result of `design`. Public: `spec`, `mechanism`, `rmse` and `guarantee`."""

    spec: Spec
    mechanism: str
    prefilter: Prefilter
    groups: tuple[Group, ...]
    notes: tuple[str, ...] = ()
    private: bool = True  # false if its model was fitted on a signal with a known seed
    model: CountModel | None = None  # to design again, for the pre-filter that a state has fixed

    @functools.cached_property
    def rmse(self) -> dict[str, float]:
        """Each output's expected root mean square error."""
        errors = {
            n: e for group in self.groups for n, e in zip(group.names, group.mean_square_errors())
        }
        return {output.name: math.sqrt(errors[output.name]) for output in self.spec.outputs}

    @functools.cached_property
    def stated(self) -> dict[str, Any]:
        """The guarantee in numbers."""
        return guarantee.in_numbers(self.spec, self.prefilter)

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.spec)

    @property
    def mse(self) -> float:
        """Of all outputs together."""
        return sum(rmse**2 for rmse in self.rmse.values())

    @property
    def guarantee(self) -> str:
        """Who is protected, and under what assumption, in plain words."""
        return str(self.stated["text"]) if self.private else guarantee.NOT_PRIVATE

    @property
    def delay(self) -> int:
        return self.groups[0].linear.delay

    def __repr__(self) -> str:
        return f"Plan({self.spec.name!r}, mechanism={self.mechanism!r})"


@progress.working("Designing")
def design(
    spec: Spec, *, model: CountModel | str | Path | None = None, mechanism: str | None = None
) -> Plan:
    """Designs the filters and the noise for a spec. It reads no events and does not import Beam.

    Args:
        spec: What to publish.
        model: A model or its file, for `wiener`, `decision_feedback` and forecasts.
        mechanism: Overrides the spec's. The default is `wiener` with a model and `zfe` without.
    """
    brief, name = _resolve(spec, model, mechanism)
    if fault := next(shared_rows.faults(spec), None):
        raise BeamDpError(fault)
    noise, plans, refusals = spec.privacy.noise, [], []
    for kind in NOISES if noise == "auto" else [noise]:
        settled = dataclasses.replace(brief, bounds=dataclasses.replace(brief.bounds, noise=kind))
        try:
            plans.append(_complete(brief, name, mechanisms.named(name).prefilter(settled)))
        except BeamDpError as error:
            refusals.append(error)
    if not plans:
        raise refusals[0]
    return min(plans, key=lambda plan: plan.mse)


def without_forecasts(spec: Spec) -> Spec:
    """For work that has no model: each forecast gives way to the counts that it is about."""

    def plain(term: Term) -> Term:
        is_forecast = term.filter.type == "forecast"
        return dataclasses.replace(term, filter=Filter("count")) if is_forecast else term

    outputs = tuple(dataclasses.replace(o, terms=tuple(map(plain, o.terms))) for o in spec.outputs)
    return dataclasses.replace(spec, outputs=outputs)


def bounding_prefilter(spec: Spec) -> Prefilter | None:
    """A pre-filter to measure the allowance by, for work that has no plan. None without one."""
    if not spec.privacy.allowance:
        return None
    return design(without_forecasts(spec), mechanism="zfe").prefilter


@progress.working("Designing")
def design_for_signal(
    spec: Spec, prefilter: Prefilter, made_by: str, model: CountModel | None, mechanism: str | None
) -> Plan:
    """New post-filters for a signal whose pre-filter the mechanism `made_by` has fixed."""
    maker = mechanisms.named(made_by)
    fallback = made_by if model is None and not maker.needs_model else None
    brief, name = _resolve(spec, model, mechanism or spec.mechanism.type or fallback)
    for own, mechanism_ in ((made_by, maker), (name, mechanisms.named(name))):
        if name != made_by and not mechanism_.measures_zones:
            raise BeamDpError(
                f"An {own} signal holds its own outputs and nothing else, so neither they "
                "nor the mechanism can change. Restore them, or start a new release."
            )
    maker.check_signal(brief, prefilter)
    for breach in guarantee.breaches(spec):
        logging.getLogger("beam_dp").warning(breach)
    return _complete(brief, name, prefilter)


def _complete(brief: Brief, name: str, prefilter: Prefilter) -> Plan:
    postfilter = mechanisms.named(name).postfilter(brief, prefilter)
    if prefilter.cap < limits.COUNT:
        logging.getLogger("beam_dp").warning(
            "So many zones share a channel that a zone's count in one period is cut at %s.",
            f"{prefilter.cap:,}",
        )
    private = brief.model is None or brief.model.private
    return Plan(
        brief.spec, name, prefilter, postfilter.groups, postfilter.notes, private, brief.model
    )


def _resolve(
    spec: Spec, model: CountModel | str | Path | None, mechanism: str | None
) -> tuple[Brief, str]:
    if not isinstance(spec, Spec):
        raise BeamDpError("Expected a Spec. Make one with Spec.from_file or Spec.from_dict.")
    if isinstance(model, str | Path):
        model = read_model(model)
    name = mechanism or spec.mechanism.type or mechanisms.default_name(model is not None)
    if mechanisms.named(name).needs_model and model is None:
        raise BeamDpError(
            f"The mechanism {name} needs a model. Make one with `beam-dp fit` and pass it "
            "with --model, or use zfe."
        )
    model = model and model.for_spec(spec)
    target = build_target(spec, model)
    if target.ahead and not mechanisms.named(name).forecasts_alone:
        raise no_model(spec.outputs[min(target.ahead)].name)
    return Brief(spec, target, model, bounds_of(spec)), name


def require_plan(plan: object) -> Plan:
    if not isinstance(plan, Plan):
        raise BeamDpError(
            f"Expected a plan, not a {type(plan).__name__}. Pass beam_dp.design(spec)."
        )
    return plan
