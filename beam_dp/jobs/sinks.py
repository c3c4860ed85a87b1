"""What a release that grows hands to its destinations, and the destination that is a folder."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from beam_dp.errors import BeamDpError
from beam_dp.spec.types import Spec
from beam_dp.store import release
from beam_dp.store.release import ReleaseFolder
from beam_dp.store.state import State


@dataclasses.dataclass(frozen=True, repr=False)
class Publication:
    files: Mapping[str, bytes]  # Parquet files that are now complete, by name
    manifest: bytes  # `_release.json` once those files are there
    new_rows: Sequence[bytes] = ()  # as Parquet, whether or not their file is complete


class Sink(Protocol):
    """A destination of a release."""

    @property
    def place(self) -> str:
        """Its path or address, for messages."""

    def is_ahead_of(self, state: State | None, spec: Spec) -> bool:
        """Whether it holds periods that the state has not published, as far as it can be read
        back. Raises if it cannot take this release for another reason."""

    def publish(self, publication: Publication) -> None:
        """Returns once everything is stored. It may be called again with the same publication."""


@dataclasses.dataclass(frozen=True)
class FolderSink:
    folder: ReleaseFolder
    periods_per_file: int = 1  # in a stream

    @property
    def place(self) -> str:
        return self.folder.path

    def is_ahead_of(self, state: State | None, spec: Spec) -> bool:
        manifest = self.folder.manifest()
        if state is None:
            if manifest or self.folder.has(release.part_name(0)):
                return True
            self.folder.require_empty()
            return False
        if manifest and manifest.get("release_id") != state.origin.release_id:
            raise BeamDpError(
                f"{self.place} holds another release than the state does. Pair the right folders."
            )
        filed, noised = _progress(manifest)
        if noised > state.next or self.folder.has(release.part_name(state.filed)):
            return True
        owed = [release.part_start(name) for name in state.pending if release.is_part(name)]
        if filed < min(owed, default=state.filed):
            raise BeamDpError(
                f"{self.place} lacks periods that this state has published. Name the "
                "release's own folder, or rebuild it from the state's signal with `beam-dp apply`."
            )
        return False

    def publish(self, publication: Publication) -> None:
        """No file is ever replaced, and the manifest follows the files and never goes back."""
        for name, data in publication.files.items():
            self.folder.write_once(name, data)
        if _progress(json.loads(publication.manifest)) > _progress(self.folder.manifest()):
            self.folder.write_manifest(publication.manifest)


def _progress(manifest: Mapping[str, Any] | None) -> tuple[int, int]:
    """How many periods are in files, and how many have noise."""
    if manifest is None:
        return 0, 0
    return manifest["periods"], manifest.get("noised_periods", manifest["periods"])
