"""Conditional reads and writes of single objects on gs:// and s3://."""

import functools
import os
from collections.abc import Mapping
from typing import Any, Protocol

from beam_dp.errors import BeamDpError, import_extra

ANY = "*"  # as a version: write whatever is there
_UNCACHED = "no-store"
# Beam's options, and boto3's names for them.
_S3_OPTIONS = {
    "s3_endpoint_url": "endpoint_url",
    "s3_region_name": "region_name",
    "s3_access_key_id": "aws_access_key_id",
    "s3_secret_access_key": "aws_secret_access_key",
    "s3_session_token": "aws_session_token",
    "s3_api_version": "api_version",
    "s3_verify": "verify",
}


class ObjectStore(Protocol):
    def read(self, path: str) -> tuple[bytes, str] | None: ...

    def write(self, path: str, data: bytes, version: str | None) -> str | None: ...


def _parts(path: str) -> tuple[str, str]:
    bucket, _, name = path.partition("://")[2].partition("/")
    return bucket, name


def _own_write(store: ObjectStore, path: str, data: bytes) -> str | None:
    """A client that retries a write whose answer was lost is refused by its own first try."""
    found = store.read(path)
    return found[1] if found and found[0] == data else None


class _Gcs:
    def __init__(self, settings: Mapping[str, Any]) -> None:
        library = import_extra("google.cloud.storage", "gcp", "A gs:// path")
        self._errors = import_extra("google.api_core.exceptions", "gcp", "A gs:// path")
        if os.environ.get("STORAGE_EMULATOR_HOST"):
            self._client = library.Client.create_anonymous_client()
        else:
            self._client = library.Client(project=settings.get("project"))

    def _blob(self, path: str) -> Any:
        bucket, name = _parts(path)
        return self._client.bucket(bucket).blob(name)

    def read(self, path: str) -> tuple[bytes, str] | None:
        while True:
            blob = self._blob(path)
            try:
                blob.reload()
            except self._errors.NotFound:
                return None
            try:
                version = blob.generation
                return blob.download_as_bytes(if_generation_match=version), str(version)
            except (self._errors.NotFound, self._errors.PreconditionFailed):
                continue  # replaced in between

    def write(self, path: str, data: bytes, version: str | None) -> str | None:
        blob = self._blob(path)
        blob.cache_control = _UNCACHED
        wanted = None if version == ANY else int(version or 0)
        try:
            blob.upload_from_string(data, _content_type(path), if_generation_match=wanted)
        except self._errors.PreconditionFailed:
            return _own_write(self, path, data)
        except self._errors.NotFound:
            raise _no_bucket(path) from None
        return str(blob.generation)


class _S3:
    def __init__(self, settings: Mapping[str, Any]) -> None:
        given = {own: settings[name] for name, own in _S3_OPTIONS.items() if settings.get(name)}
        self._client = import_extra("boto3", "aws", "An s3:// path").Session().client("s3", **given)

    def read(self, path: str) -> tuple[bytes, str] | None:
        bucket, name = _parts(path)
        try:
            found = self._client.get_object(Bucket=bucket, Key=name)
        except self._client.exceptions.NoSuchKey:
            return None
        except self._client.exceptions.NoSuchBucket:
            raise _no_bucket(path) from None
        return found["Body"].read(), found["ETag"]

    def write(self, path: str, data: bytes, version: str | None) -> str | None:
        bucket, name = _parts(path)
        condition = {None: {"IfNoneMatch": "*"}, ANY: {}}.get(version, {"IfMatch": version})
        try:
            done = self._client.put_object(
                Bucket=bucket,
                Key=name,
                Body=data,
                CacheControl=_UNCACHED,
                ContentType=_content_type(path),
                **condition,
            )
        except self._client.exceptions.ClientError as error:
            code = error.response["Error"]["Code"]
            if code in ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"):
                return _own_write(self, path, data)
            raise _no_bucket(path) if code == "NoSuchBucket" else error from None
        return str(done["ETag"])


def _content_type(path: str) -> str:
    return "application/json" if path.endswith(".json") else "application/octet-stream"


def _no_bucket(path: str) -> BeamDpError:
    return BeamDpError(f"{path}: the bucket does not exist. Create it, or correct the path.")


_STORES: dict[str, Any] = {"gs": _Gcs, "s3": _S3}


def is_object(path: str) -> bool:
    return "://" in path and path.partition("://")[0] in _STORES


@functools.lru_cache(maxsize=8)
def _connect(scheme: str, settings: tuple[tuple[str, Any], ...], _: object) -> ObjectStore:
    store: ObjectStore = _STORES[scheme](dict(settings))
    return store


def store_of(path: str, settings: Mapping[str, Any]) -> ObjectStore:
    if not is_object(path):
        raise BeamDpError(
            f"{path}: a state or a ledger needs conditional writes. Keep it on gs://, on s3:// or "
            "in a local folder."
        )
    own = tuple((name, settings.get(name)) for name in (*_S3_OPTIONS, "project"))
    hosts = tuple(map(os.environ.get, ("STORAGE_EMULATOR_HOST", "AWS_ENDPOINT_URL")))
    return _connect(path.partition("://")[0], own, hosts)
