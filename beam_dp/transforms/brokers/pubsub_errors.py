"""Pub/Sub's refusals, as errors that name the fix."""

import contextlib
from collections.abc import Iterator

from google.api_core import exceptions

from beam_dp.errors import BeamDpError
from beam_dp.transforms.brokers.addresses import Address


@contextlib.contextmanager
def explained(address: Address, role: str) -> Iterator[None]:
    try:
        yield
    except exceptions.NotFound:
        raise address.missing() from None
    except exceptions.PermissionDenied:
        raise BeamDpError(
            f"{address.text}: permission denied. Grant roles/pubsub.{role} on it."
        ) from None
