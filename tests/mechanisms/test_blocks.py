import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_dp
from beam_dp.jobs import engine
from beam_dp.mechanisms.common.fir import Kernel
from beam_dp.privacy.counting import sum_cells
from beam_dp.privacy.keys import make_key
from tests import support

PERIODS = 1500
MECHANISMS = ["zfe", "wiener", "decision_feedback", "input_noise", "output_noise"]
COUNTS = support.ar_counts(3, PERIODS, mean=6)


@functools.cache
def plan_of(mechanism, delay):
    outputs = support.spec_dict()["outputs"] | {
        "ahead": {"zones": "all", "filter": {"type": "forecast", "from": 2, "to": 5}}
    }
    spec = support.make_spec(
        time=support.end_after(PERIODS),
        outputs=outputs,
        mechanism={"delay": delay, "weighting": "paper", "decisions": "soft"},
    )
    profile = np.random.default_rng(0).normal(size=(3, 168)).tolist()
    return beam_dp.design(
        spec,
        model=support.ar_model(spec.zones, correlation=0.4, mean=6, profile=profile),
        mechanism=mechanism,
    )


@pytest.mark.parametrize("mechanism", MECHANISMS)
@settings(max_examples=15)
@given(
    st.sampled_from([0, 7]),
    st.sets(
        st.integers(1, 12) | st.integers(1, PERIODS - 1) | st.integers(PERIODS - 9, PERIODS - 1),
        max_size=12,
    ),
)
def test_any_split_into_blocks_gives_the_same_bits(mechanism, delay, cuts):
    plan, key = plan_of(mechanism, delay), make_key("", insecure_seed=1)
    cells = sum_cells(*np.nonzero(COUNTS), COUNTS[COUNTS > 0])
    shards = groups = None
    blocks = []
    for stop in [*sorted(cuts), PERIODS]:
        shards, signal = engine.privatize(plan, cells, stop, key, shards)
        groups, estimates = engine.postfilter(plan, signal, groups)
        blocks.append(estimates)
    whole = support.run_on_counts(plan, COUNTS)
    assert np.array_equal(np.hstack([block.values for block in blocks]), whole.values)
    assert np.array_equal(np.hstack([block.stderr for block in blocks]), whole.stderr)


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("delay", [0, 7])
def test_an_input_never_changes_outputs_further_back_than_the_delay(mechanism, delay):
    plan, changed = plan_of(mechanism, delay), COUNTS.copy()
    changed[:, 900] += 10**6
    before, after = (support.run_on_counts(plan, counts).values for counts in (COUNTS, changed))
    assert np.flatnonzero((before != after).any(axis=0))[0] == 900 - plan.delay


@pytest.mark.parametrize("periods", [1, 700])
def test_a_kernel_is_a_matrix_convolution(periods):
    rng = np.random.default_rng(0)
    taps, window = rng.normal(size=(2, 3, 300)), rng.integers(-(10**7), 10**7, (3, 700)) / 4
    expected = np.array([sum(np.convolve(h, x)[:700] for h, x in zip(row, window)) for row in taps])
    assert (
        np.abs(Kernel(taps).apply(window, periods) - expected[:, -periods:]).max()
        < 1e-8 * np.abs(expected).max()
    )
