import numpy as np
import pytest

import beam_dp
from beam_dp.evaluation.audit import audit
from beam_dp.plan.design import design_for_signal
from beam_dp.privacy.prefilter import Prefilter
from tests import support

HOUR = {"type": "moving_sum", "window": 20}
ZONES = list(support.numbered_zones(15))


def spec_of(sets, limit=1, **more):
    outputs = {f"sum{i}": {"zones": zones, "filter": HOUR} for i, zones in enumerate(sets)}
    return support.make_spec(
        zones=support.numbered_zones(15),
        outputs={"each": {"zones": "each", "filter": HOUR}} | outputs | more,
        privacy={"events_per_visit": 1, "zones_per_person": limit},
        time=support.end_after(30_000),
    )


def bound(sets):
    """(trace (WᵀW)^½)²/m times the error of one zone."""
    workload = np.vstack([np.eye(15), [np.isin(ZONES, each) for each in sets]])
    one = beam_dp.design(spec_of([])).rmse["each_z1"] ** 2
    return np.linalg.svd(workload, compute_uv=False).sum() ** 2 / 15 * one


def test_fifteen_zones_and_their_total():
    plan = beam_dp.design(spec_of([ZONES]))
    assert plan.mse == pytest.approx(1873, rel=0.03) and plan.mse == pytest.approx(
        bound([ZONES]), rel=1e-3
    )
    assert plan.rmse["sum0"] == pytest.approx(19.8, rel=0.02) and audit(plan, 1000, seed=1).passed


def test_rooms_floors_and_a_building():
    sets = [ZONES, ZONES[:5], ZONES[5:10], ZONES[10:]]
    assert beam_dp.design(spec_of(sets)).mse == pytest.approx(bound(sets), rel=0.005)


@pytest.mark.parametrize("limit", [2, "all"])
def test_totals_are_added_only_where_they_gain(limit):
    plan = beam_dp.design(spec_of([ZONES], limit))
    one = beam_dp.design(spec_of([], limit)).mse
    assert bool(plan.prefilter.totals) == (limit == 2) == (plan.mse < 0.98 * 2 * one)


@pytest.mark.parametrize("mechanism", ["zfe", "wiener", "adaptive"])
def test_every_output_has_its_planned_error(mechanism):
    mixed = [
        {"zones": ZONES[:3], "filter": HOUR},
        {"zones": ZONES[3:9], "filter": HOUR | {"window": 15}},
    ]
    spec, counts = spec_of([ZONES], mixed=mixed), support.ar_counts(15, 30_000)
    made = beam_dp.design(spec).prefilter
    saved = Prefilter.from_dict(made.to_dict(), made.privacy)
    model = support.ar_model(ZONES) if mechanism == "wiener" else None
    found = support.run_on_counts(design_for_signal(spec, saved, "zfe", model, mechanism), counts)
    errors = (found.values - support.reference_outputs(spec, counts)) ** 2
    assert saved.totals and errors.mean(1) == pytest.approx((found.stderr**2).mean(1), rel=0.15)
