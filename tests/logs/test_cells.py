import pyarrow as pa

from beam_dp.logs import cells

NOT_UTF8 = pa.array([b"a", b"\xff"]).view(pa.string())


def test_bytes_that_are_no_text_spoil_only_their_own_list():
    assert cells.to_objects(pa.ListArray.from_arrays([0, 1, 2], NOT_UTF8)) == [["a"], None]


def test_bytes_that_are_no_text_spoil_only_their_own_extension_cell():
    good, bad = cells.to_text(pa.ExtensionArray.from_storage(pa.json_(), NOT_UTF8)).to_pylist()
    assert good == "a" and "\\xff" in bad
