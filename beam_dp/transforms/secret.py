"""Secrets from which workers derive a release's key. Only their names enter a graph."""

import os

from apache_beam.utils.secret import Secret

from beam_dp.errors import BeamDpError
from beam_dp.privacy import keys
from beam_dp.transforms import context
from beam_dp.transforms.storage import STORAGE

_SECRET_FORMS = (
    "Give a file that this machine and the workers can read, or a Beam secret reference such as "
    "type:GcpSecret;version_name:NAME. Never give the secret itself."
)


def secret_reference(secret: str | os.PathLike[str]) -> str:
    """Tries a file at once, so that a secret given in place of its path never enters a graph."""
    if isinstance(secret, str) and secret.startswith("type:"):
        try:
            Secret.parse_secret_option(secret)
        except ValueError:
            raise BeamDpError(f"The secret reference is not valid. {_SECRET_FORMS}") from None
        return secret
    path = context.absolute(secret)
    keys.make_key("", read_secret(path))
    return path


def read_secret(reference: str) -> bytes:
    # No message repeats the reference: it might be the secret itself, given by mistake.
    try:
        if reference.startswith("type:"):
            return bytes(Secret.parse_secret_option(reference).get_secret_bytes())
        return STORAGE.read(reference)
    except Exception as error:
        raise BeamDpError(
            f"Cannot read the secret ({type(error).__name__}). {_SECRET_FORMS}"
        ) from None
