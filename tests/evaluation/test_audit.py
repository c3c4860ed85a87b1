import json

import pytest

import beam_dp
from beam_dp.evaluation.audit import audit
from beam_dp.privacy import noise, sensitivity
from beam_dp.privacy.allowance import Allowance
from tests import support

REAL_DRAW = noise.draw


@pytest.mark.parametrize(
    "mechanism", ["zfe", "wiener", "decision_feedback", "input_noise", "output_noise"]
)
@pytest.mark.slow
def test_every_mechanism_passes_and_the_attack_comes_close(mechanism, cli, tmp_path):
    support.ar_model(["lobby", "lab", "attic"]).to_file(tmp_path / "model.json")
    words = [
        "--mechanism",
        mechanism,
        "--model",
        tmp_path / "model.json",
        "--json",
        "--insecure-seed",
        1,
    ]
    result = json.loads(cli("audit", support.write_spec(tmp_path), *words).out)
    assert (
        result["passed"] and 0.8 < result["epsilon_lower_bound"] <= result["claimed_epsilon"] == 1
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"privacy": {"visits_per_zone": 3, "min_gap": 5}},
        {
            "privacy": {"zones_per_person": 2},
            "outputs": support.one_output({"type": "moving_sum", "window": 4}),
        },
        {"outputs": support.one_output({"type": "running_total"})},
    ],
    ids=["visits", "pooled", "total"],
)
def test_other_bounds_pass(changes):
    result = audit(beam_dp.design(support.make_spec(**changes)), 2000, seed=1)
    assert result.passed and result.lower_bounds["matched filter"] > 0.7


FAULTS = {
    "too small": (
        "matched filter",
        noise,
        "draw",
        lambda key, c, first, values, sigma: REAL_DRAW(key, c, first, values, 0.8 * sigma),
    ),
    "shared between zones": (
        "noise of other zones",
        noise,
        "draw",
        lambda key, c, *rest: REAL_DRAW(key, 0, *rest),
    ),
    "shared, whatever the values": (
        "noise of other zones",
        noise,
        "draw",
        lambda key, c, first, values, s: REAL_DRAW(key, 0, first, 0 * values, s),
    ),
    "repeated between blocks": (
        "noise of other periods",
        noise,
        "draw",
        lambda key, c, first, *rest: REAL_DRAW(key, c, 0, *rest),
    ),
    "repeated after 65,536": (
        "noise of other periods",
        noise,
        "draw",
        lambda key, c, first, *rest: REAL_DRAW(key, c, first % 65_536, *rest),
    ),
    "sensitivity of one zone": (
        "matched filter",
        sensitivity,
        "worst_person",
        lambda groups, _: max(g.max() for g in groups),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_planted_faults_are_found(fault, cli, monkeypatch, tmp_path):
    attack, *planted = FAULTS[fault]
    monkeypatch.setattr(*planted)
    spec = support.write_spec(
        tmp_path, outputs=support.one_output({"type": "moving_sum", "window": 4})
    )
    result = json.loads(cli("audit", spec, "--json", "--insecure-seed", 1, status=1).out)
    assert not result["passed"] and result["lower_bounds"][attack] > 1


def audit_of(privacy, mechanism="zfe"):
    spec = support.make_spec(input={"person": "badge"}, privacy=privacy)
    return audit(beam_dp.design(spec, mechanism=mechanism), seed=1)


@pytest.mark.parametrize("mechanism", ["zfe", "output_noise"])
@pytest.mark.parametrize("bounds", [{"visits_per_zone": 3}, support.ALLOWANCE], ids=["four", "one"])
@pytest.mark.slow
def test_laplace_noise_passes_and_is_caught_when_too_small(bounds, mechanism, monkeypatch):
    privacy, real = bounds | {"noise": "laplace"}, noise.draw_laplace
    result = audit_of(privacy, mechanism)
    assert result.passed and 0.9 < result.lower_bounds["likelihood ratio"] <= 1
    monkeypatch.setattr(noise, "draw_laplace", lambda *given: real(*given[:-1], 0.8 * given[-1]))
    assert not audit_of(privacy, mechanism).passed


def test_laplace_noise_that_is_shared_is_caught(monkeypatch):
    real = noise.draw_laplace
    monkeypatch.setattr(noise, "draw_laplace", lambda key, _, *rest: real(key, 0, *rest))
    assert audit_of({"noise": "laplace"}, "input_noise").lower_bounds["noise of other zones"] > 1


@pytest.mark.parametrize("kind", ["gaussian", "laplace"])
def test_an_allowance_passes_and_is_caught_when_too_generous(kind, monkeypatch):
    privacy, real = support.ALLOWANCE | {"noise": kind}, Allowance.__init__
    result = audit_of(privacy)
    assert result.passed and max(result.lower_bounds.values()) > 0.85

    def generous(self, prefilter):
        real(self, prefilter)
        self._limit = int(1.2 * self._limit)

    monkeypatch.setattr(Allowance, "__init__", generous)
    assert not audit_of(privacy).passed
