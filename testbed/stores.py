"""Object stores on loopback, each with one bucket. The environment points every client at them."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import Any
from unittest import mock

import boto3
import moto.backends
from gcp_storage_emulator import server as gcs_server
from gcp_storage_emulator.exceptions import NotFound
from gcp_storage_emulator.handlers import objects
from google.cloud import storage
from moto.server import ThreadedMotoServer

from testbed import servers

_BUCKET = "data"


@dataclasses.dataclass(frozen=True)
class Bucket:
    url: str
    options: list[str]  # for Beam
    files: Callable[[str], dict[str, bytes]]  # below a folder
    cache_control: Callable[[str], str]


def _conditional(upload: Any) -> Any:
    """The emulator ignores ifGenerationMatch, on which a state rests. This makes it obey."""

    def checked(request: Any, response: Any, held: Any) -> Any:
        if wanted := request.query.get("ifGenerationMatch"):
            try:
                found = held.get_file_obj(
                    request.params["bucket_name"], request.data["meta"]["name"]
                )
            except NotFound:
                found = {"generation": "0"}
            if found["generation"] != wanted[0]:
                response.status = HTTPStatus.PRECONDITION_FAILED
                return None
        return upload(request, response, held)

    return checked


@contextlib.contextmanager
def gs() -> Iterator[Bucket]:
    port = servers.free_port()
    with (
        mock.patch.dict(os.environ, STORAGE_EMULATOR_HOST=f"http://127.0.0.1:{port}"),
        mock.patch.object(objects, "_multipart_upload", _conditional(objects._multipart_upload)),
        gcs_server.create_server("127.0.0.1", port, in_memory=True, default_bucket=_BUCKET),
    ):
        bucket = storage.Client.create_anonymous_client().bucket(_BUCKET)
        yield Bucket(
            f"gs://{_BUCKET}",
            ["--no_auth"],
            lambda folder: {
                blob.name.removeprefix(f"{folder}/"): blob.download_as_bytes()
                for blob in bucket.list_blobs(prefix=f"{folder}/")
            },
            lambda name: bucket.get_blob(name).cache_control,
        )


@contextlib.contextmanager
def s3() -> Iterator[Bucket]:
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = "http://{}:{}".format(*server.get_host_and_port())
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}
    try:
        with mock.patch.dict(
            os.environ, keys, AWS_ENDPOINT_URL=url, AWS_DEFAULT_REGION="us-east-1"
        ):
            bucket = boto3.Session().resource("s3").create_bucket(Bucket=_BUCKET)
            yield Bucket(
                f"s3://{_BUCKET}",
                [f"--s3_endpoint_url={url}"],
                lambda folder: {
                    each.key.removeprefix(f"{folder}/"): each.get()["Body"].read()
                    for each in bucket.objects.filter(Prefix=f"{folder}/")
                },
                lambda name: bucket.Object(name).cache_control,
            )
    finally:
        moto.backends.get_backend("s3").reset()
        server.stop()
