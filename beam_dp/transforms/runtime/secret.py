"""Secrets from which workers derive a release's key. Only their names enter a graph."""

import functools
import os
from collections.abc import Callable

from apache_beam.utils.secret import Secret

from beam_dp.errors import BeamDpError
from beam_dp.privacy import keys
from beam_dp.transforms.runtime.storage import STORAGE, absolute

_SECRET_FORMS = (
    "Give a file that this machine and the workers can read, or a Beam secret reference such as "
    "type:GcpSecret;version_name:NAME. Never give the secret itself."
)


def secret_reader(secret: str | os.PathLike[str] | None) -> Callable[[], bytes] | None:
    """What a worker calls to get the secret."""
    return None if secret is None else functools.partial(_read, _reference(secret))


def _reference(secret: str | os.PathLike[str]) -> str:
    """Tries a file at once, so that a secret given in place of its path never enters a graph."""
    if isinstance(secret, str) and secret.startswith("type:"):
        try:
            Secret.parse_secret_option(secret)
        except ValueError:
            raise BeamDpError(f"The secret reference is not valid. {_SECRET_FORMS}") from None
        return secret
    path = absolute(secret)
    keys.make_key("", _read(path))
    return path


def _read(reference: str) -> bytes:
    # No message repeats the reference: it might be the secret itself, given by mistake.
    try:
        if reference.startswith("type:"):
            return bytes(Secret.parse_secret_option(reference).get_secret_bytes())
        return STORAGE.read(reference)
    except Exception as error:
        raise BeamDpError(
            f"Cannot read the secret ({type(error).__name__}). {_SECRET_FORMS}"
        ) from None
