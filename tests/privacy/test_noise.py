import mpmath
import numpy as np
import pytest
import scipy.special
import scipy.stats

from beam_dp import BeamDpError
from beam_dp.privacy import keys, noise

KEY = keys.make_key("", insecure_seed=1)
ZEROS = np.zeros(200_000, np.int64)


def test_draws_follow_the_rounded_gaussian():
    draws = np.clip(noise.draw(KEY, 0, 0, ZEROS, 2.5), -9, 9)
    edges = scipy.stats.norm.cdf([-np.inf, *np.arange(-8.5, 9), np.inf], scale=2.5)
    assert scipy.stats.chisquare(np.bincount(draws + 9), np.diff(edges) * len(draws)).pvalue > 0.01


def test_large_noise_is_normal_down_to_its_last_bits():
    draws = noise.draw(KEY, 0, 0, ZEROS, 2.0**30)
    assert scipy.stats.kstest(draws / 2.0**30, "norm").pvalue > 0.01
    assert scipy.stats.chisquare(np.bincount(draws % 64)).pvalue > 0.01


@pytest.mark.parametrize("sigma", [0.4, 1e3, noise.MAX_SIGMA])
def test_floats_settle_draws_as_multiple_precision_does(sigma, monkeypatch):
    quick = noise.draw(KEY, 3, 10, ZEROS[:150], sigma)
    monkeypatch.setattr(noise, "FLOAT_MARGIN", 10.0)
    monkeypatch.setattr(noise, "ndtri", lambda p: scipy.special.ndtri(p) * 1.01)  # a wrong guess
    assert (noise.draw(KEY, 3, 10, ZEROS[:150], sigma) == quick).all()


def test_the_float_margin_is_far_wider_than_the_error():
    rng = np.random.default_rng(0)
    halves = np.concatenate([rng.uniform(0, 0.5, 500), 2.0 ** -rng.uniform(1, 60, 500)])
    with mpmath.workdps(60):
        exact = [mpmath.sqrt(2) * mpmath.erfinv(1 - 2 * mpmath.mpf(half)) for half in halves]
        errors = [abs(z + ours) / (1 + z) for z, ours in zip(exact, scipy.special.ndtri(halves))]
    assert max(errors) < noise.FLOAT_MARGIN / 50


def test_tails_are_not_cut(monkeypatch):
    real = noise._encrypt

    def leading_zeros(key, blocks):
        counter = blocks.reshape(-1, 2)[:, :1] >> np.uint64(56)
        return real(key, blocks) * (counter >= 2)

    monkeypatch.setattr(noise, "_encrypt", leading_zeros)
    # 127 zero bits put |Z| beyond 13, where no 64-bit sampler reaches.
    assert 13_000 < noise.draw(KEY, 0, 0, ZEROS[:1], 1000.0)[0] < 14_000


def test_a_retry_repeats_and_any_change_is_independent():
    first = noise.draw(KEY, 0, 0, ZEROS, 1e6)
    assert (noise.draw(KEY, 0, 500, ZEROS[:100], 1e6) == first[500:600]).all()
    other_key = keys.make_key("", insecure_seed=2)
    for arguments in [
        (other_key, 0, 0, ZEROS),
        (KEY, 1, 0, ZEROS),
        (KEY, 0, 1, ZEROS),
        (KEY, 0, 0, ZEROS + 1),
    ]:
        assert abs(np.corrcoef(first, noise.draw(*arguments, 1e6))[0, 1]) < 0.01


def test_each_release_has_a_key_of_its_own():
    secret = b"s" * 32
    assert keys.make_key("a") != keys.make_key("a")
    assert keys.make_key("a", secret) == keys.make_key("a", secret) != keys.make_key("b", secret)
    assert repr(KEY) == "Key()"
    with pytest.raises(BeamDpError, match="could be guessed"):
        keys.make_key("a", b"password")
