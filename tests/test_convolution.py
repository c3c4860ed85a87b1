import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beam_dp.convolution import convolve_exactly


@given(
    st.integers(1, 3000),
    st.integers(1, 1500),
    st.integers(0, 31),
    st.integers(0, 19),
    st.booleans(),
    st.data(),
)
def test_equals_direct_integer_convolution(length, taps, signal_bits, tap_bits, extreme, data):
    rng = np.random.default_rng(length)
    signal, filter_ = (
        np.full(n, 2**bits) if extreme else rng.integers(-(2**bits), 2**bits + 1, n)
        for n, bits in ((length, signal_bits), (taps, tap_bits))
    )
    outputs = data.draw(st.integers(1, length))
    assert (
        convolve_exactly(signal, filter_, outputs)
        == np.convolve(signal, filter_)[length - outputs : length]
    ).all()
