import pytest

from beam_dp import BeamDpError
from beam_dp.storage.local import Storage
from beam_dp.store.release import MANIFEST, ReleaseFolder


def staged(tmp_path, name, storage=None):
    folder = ReleaseFolder(str(tmp_path), storage or Storage())
    for part in ("a", "b"):
        folder.stage(name, part, name.encode())
    return folder


def contents(tmp_path):
    return {name: (tmp_path / name).read_text() for name in Storage().list(str(tmp_path))}


@pytest.mark.parametrize("moves", [0, 1, 2])
def test_a_commit_cut_short_is_completed_with_the_same_bytes(moves, tmp_path):
    class Dying(Storage):
        left = moves

        def rename(self, source, target):
            if not self.left:
                raise OSError("gone")
            self.left -= 1
            super().rename(source, target)

    with pytest.raises(OSError, match="gone"):
        staged(tmp_path, "first", Dying()).commit("first", 2, b"manifest")
    assert not (tmp_path / MANIFEST).exists()
    with pytest.raises(BeamDpError, match="committed when its job died"):
        ReleaseFolder(str(tmp_path), Storage()).require_empty()
    assert ReleaseFolder(str(tmp_path), Storage()).finish_interrupted()
    assert contents(tmp_path) == {MANIFEST: "manifest", "a": "first", "b": "first"}


def test_what_an_uncommitted_job_left_is_cleared(tmp_path):
    staged(tmp_path, "first").require_empty()
    staged(tmp_path, "second").commit("second", 2, b"manifest")
    assert contents(tmp_path) == {MANIFEST: "manifest", "a": "second", "b": "second"}
    assert len([*tmp_path.iterdir()]) == 3


def test_of_two_jobs_in_one_folder_one_publishes_and_can_retry(tmp_path):
    first, second = staged(tmp_path, "first"), staged(tmp_path, "second")
    first.commit("first", 2, b"manifest")
    with pytest.raises(BeamDpError, match="another job"):
        second.commit("second", 2, b"other")
    first.commit("first", 2, b"manifest")
    assert contents(tmp_path) == {MANIFEST: "manifest", "a": "first", "b": "first"}
