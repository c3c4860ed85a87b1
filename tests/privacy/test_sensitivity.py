import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_dp
from beam_dp.privacy import prefilter
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, shift_of
from beam_dp.privacy.sensitivity import column_bound
from tests import support

TAPS = st.lists(st.integers(-5, 5), min_size=1, max_size=3).filter(any).map(np.array)


def brute_force(channels, privacy, zones, periods):
    """The largest ‖G(u − u')‖², over every choice of zones, times and signs."""
    options = []
    for zone in range(zones):
        own = [np.zeros((len(channels), periods + 3))]
        for count in range(1, privacy.visits_per_zone + 1):
            for times in itertools.combinations(range(periods), count):
                if (np.diff(times) >= privacy.min_gap).all():
                    for signs in itertools.product((1, -1), repeat=count):
                        change = np.zeros(periods)
                        change[list(times)] = np.array(signs) * privacy.events_per_visit[zone]
                        moved = np.zeros_like(own[0])
                        for row, channel in zip(moved, channels):
                            for feed in (feed for feed in channel.feeds if zone in feed.zones):
                                row[: periods + len(feed.taps) - 1] += (
                                    np.convolve(change, feed.taps) / channel.sigma
                                )
                        own.append(moved)
        options.append(np.array(own).reshape(len(own), -1))
    best = 0
    for chosen in itertools.combinations(options, min(privacy.zones_per_person or zones, zones)):
        total = chosen[0]
        for more in chosen[1:]:
            total = (total[:, None] + more).reshape(-1, total.shape[1])
        best = max(best, (total**2).sum(axis=1).max())
    return best


@given(
    st.data(),
    st.sampled_from(["diagonal", "pooled", "mixed"]),
    st.integers(1, 2),
    st.integers(1, 3),
    st.sampled_from([None, 1, 2]),
)
def test_no_bound_is_below_brute_force(data, layout, visits, gap, zones_per_person):
    events = tuple(data.draw(st.integers(1, 3)) for _ in range(3))
    privacy = support.bounds(events, visits, gap, zones_per_person)
    feeds = {
        "diagonal": [[(0,)], [(1,)], [(2,)]],
        "pooled": [[(0, 1)], [(2,)]],
        "mixed": [[(0,), (1,), (2,)], [(0,), (1, 2)]],
    }
    channels = [
        Channel(
            tuple(Feed(zones, data.draw(TAPS)) for zones in row),
            data.draw(st.sampled_from([1.0, 2.0])),
        )
        for row in feeds[layout]
    ]
    bound, truth = prefilter.shift_of(channels, privacy) ** 2, brute_force(channels, privacy, 3, 5)
    assert bound >= truth
    if layout != "mixed":
        assert bound == pytest.approx(truth)


@given(
    st.lists(st.integers(-9, 9), min_size=1, max_size=4).filter(any),
    st.integers(3, 4),
    st.integers(1, 2),
)
def test_many_visits_are_bounded(taps, visits, gap):
    channels, privacy = (
        [Channel((Feed((0,), np.array(taps)),), 1.0)],
        support.bounds((1,), visits, gap),
    )
    assert prefilter.shift_of(channels, privacy) ** 2 >= brute_force(channels, privacy, 1, 10)


def three_visits(taps, gap):
    """The exact Δ², from every pair of gaps and every choice of signs."""
    r = np.append(
        np.correlate(taps * 1.0, taps * 1.0, "full")[len(taps) - 1 :],
        np.zeros(len(taps) + 2 * gap + 2),
    )
    a, b = np.meshgrid(*[np.arange(gap, len(taps) + gap + 1)] * 2, sparse=True)
    return 3 * r[0] + 2 * max(
        (s * r[a] + t * r[b] + s * t * r[a + b]).max() for s in (1, -1) for t in (1, -1)
    )


FILTERS = [
    {"type": "count"},
    {"type": "moving_sum", "window": 4},
    {"type": "moving_average", "window": 20, "lag": 1},
    {"type": "gaussian", "window": 21, "std": 2.6501},
    {"type": "exponential", "half_life": 5},
    {"type": "running_total"},
    {"type": "fir", "taps": [1, -1]},
    {"type": "iir", "b": [1, 0.5], "a": [1, -1.2, 0.6]},
]


@pytest.mark.parametrize("filter_", FILTERS, ids=lambda f: f["type"])
@pytest.mark.parametrize("gap", [1, 4, 20])
def test_bounds_are_within_a_tenth_on_real_filters(filter_, gap):
    spec = support.make_spec(
        outputs=support.one_output(filter_, ["lab"]), privacy={"visits_per_zone": 3, "min_gap": gap}
    )
    for mechanism in ("zfe", "input_noise", "output_noise"):
        taps = beam_dp.design(spec, mechanism=mechanism).prefilter.channels[0].feeds[0].taps
        assert (
            1 - 1e-12
            <= np.sqrt(column_bound({0: taps}, 3, gap, {}) / three_visits(taps, gap))
            <= 1.1
        )


def test_the_usual_formula_for_spaced_visits_would_be_too_low():
    root = [1.0]  # of 1 + z⁻¹ + z⁻² + z⁻³, as a power series
    for n in range(1, 4000):
        root.append(((n < 4) - np.dot(root[1:], root[:0:-1])) / 2)
    taps = np.rint(np.array(root) * 2**20).astype(np.int64)
    usual = np.linalg.norm(np.pad(taps, (0, 4)) + np.pad(taps, (4, 0))) / 2**20
    assert usual == pytest.approx(1.6563, rel=5e-3)
    assert np.sqrt(column_bound({0: taps}, 2, 4, {})) / 2**20 == pytest.approx(1.8590, rel=5e-3)


@given(
    st.sampled_from(["zfe", "input_noise", "output_noise"]),
    st.sampled_from([0, 5, 2**31 - 2]),
    st.data(),
)
def test_no_neighbour_moves_the_filtered_signal_further_than_stated(mechanism, level, data):
    plan = beam_dp.design(support.make_spec(), mechanism=mechanism)
    counts = np.random.default_rng(level).integers(0, 3, (3, 400)) + level
    neighbour = counts.copy()
    for zone in range(3):
        neighbour[zone, data.draw(st.integers(0, 30))] += data.draw(st.sampled_from([2, -2, 1]))
    moved = 0
    for shard in plan.prefilter.shards:
        a, b = (shard.filter(shard.initial_state(), u[shard.zones])[1] for u in (counts, neighbour))
        moved += np.sum(((a - b) / [[channel.sigma] for channel in shard.channels]) ** 2)
    assert np.sqrt(moved) <= plan.prefilter.shift <= 1 / 4.224678


def test_a_prefilter_with_too_little_noise_cannot_be_built():
    real = beam_dp.design(support.make_spec()).prefilter
    with pytest.raises(beam_dp.BeamDpError, match="too little noise"):
        Prefilter(tuple(Channel(c.feeds, c.sigma * 0.9999) for c in real.channels), real.privacy)


def test_correlations_summed_over_many_channels_do_not_overflow():
    copies, privacy = 65_537, support.bounds([2], 2)
    channels = [Channel((Feed((0,), np.array([1 << 24])),), 1.0)] * copies
    exact = 2 * 2**24 * (2 * copies) ** 0.5  # two events in each of two periods
    assert exact <= shift_of(channels, privacy) <= exact * (1 + 1e-8)


def test_taps_whose_correlations_could_overflow_are_refused():
    with pytest.raises(beam_dp.BeamDpError, match="too large"):
        shift_of([Channel((Feed((0,), np.array([1 << 32])),), 1.0)], support.make_spec().privacy)


@pytest.mark.parametrize("mechanism", ["zfe", "output_noise"])
def test_200_zones_in_one_channel_keep_the_largest_counts(mechanism):
    spec = support.make_spec(
        zones=support.numbered_zones(200),
        outputs=support.one_output({"type": "moving_sum", "window": 20}),
        privacy={"zones_per_person": 1},
    )
    plan, counts = beam_dp.design(spec, mechanism=mechanism), np.full((200, 120), 2**31 - 1)
    assert len(plan.prefilter.channels) == 1
    values = support.run_on_counts(plan, counts).values
    assert values == pytest.approx(support.reference_outputs(spec, counts), rel=1e-4)
