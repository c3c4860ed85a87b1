"""What the command asks of a job server, and of the Flink cluster behind it."""

import json
import logging
import time
import urllib.request
from typing import Any

import grpc
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc

_ENDED = ("FINISHED", "CANCELED", "FAILED")
_TIMEOUT_SECONDS = 15


def is_behind(job_endpoint: str) -> bool:
    """Whether a job server runs its jobs on Flink. It may be Prism, or another runner."""
    request = beam_job_api_pb2.DescribePipelineOptionsRequest()
    with grpc.insecure_channel(job_endpoint) as channel:
        describe = beam_job_api_pb2_grpc.JobServiceStub(channel).DescribePipelineOptions
        try:
            known = describe(request, timeout=_TIMEOUT_SECONDS, wait_for_ready=True).options
        except grpc.RpcError:
            return False
    return any(option.name == "flink_master" for option in known)


def _ask(url: str, method: str = "GET") -> Any:
    request = urllib.request.Request(url, method=method)
    with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as answer:
        return json.load(answer)


def cancel(master: str | None, name: str) -> None:
    """Ends a job on the cluster, as Beam's job server only stops waiting for it. `master` is the
    address of the cluster's REST port, as in --flink_master."""
    advice = "give --flink_master, and the command does that itself"
    if master and not master.startswith("["):
        jobs = (master if "://" in master else f"http://{master}").rstrip("/") + "/jobs"

        def running() -> list[str]:
            found = _ask(f"{jobs}/overview")["jobs"]
            return [
                job["jid"] for job in found if job["name"] == name and job["state"] not in _ENDED
            ]

        try:
            for job in running():
                _ask(f"{jobs}/{job}?mode=cancel", "PATCH")
            deadline = time.monotonic() + _TIMEOUT_SECONDS
            while running() and time.monotonic() < deadline:
                time.sleep(0.2)
            return
        except (OSError, ValueError, KeyError) as error:
            advice = f"{master} did not take the request ({error})"
    logging.getLogger("beam_dp").info(
        "If a Flink cluster still lists the job %s, cancel it there: %s.", name, advice
    )
