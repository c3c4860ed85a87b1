"""The secret key behind a release's noise."""

import dataclasses
import hashlib
import hmac
import secrets

from beam_dp.errors import BeamDpError

LEAST_SECRET_BYTES = 16


@dataclasses.dataclass(frozen=True)
class Key:
    """32 secret bytes that stay out of every repr, and so out of logs and tracebacks."""

    material: bytes = dataclasses.field(repr=False)


def new_release_id() -> str:
    """A public name for one release."""
    return secrets.token_hex(16)


def for_one_commit(key: Key) -> Key:
    """A key that is used for one attempt at a commit, and is never stored.

    A draw depends on the value that it covers. If a restored state noised a period again under
    the same key, the two results would differ only where the counts do, and so give a person
    away. With fresh randomness they are independent, and the second is only a second look.
    """
    return Key(hmac.digest(key.material, secrets.token_bytes(32), "sha256"))


def make_key(release_id: str, secret: bytes | None = None, insecure_seed: int | None = None) -> Key:
    """A key for one release: from a seed (tests only), from a secret, or else fresh."""
    if insecure_seed is not None:
        if secret is not None:
            raise BeamDpError("Both a secret and an insecure seed were given. Use one of them.")
        return Key(hashlib.sha256(f"beam-dp insecure seed {insecure_seed}".encode()).digest())
    if secret is None:
        return Key(secrets.token_bytes(32))
    if len(secret.strip()) < LEAST_SECRET_BYTES:
        raise BeamDpError(
            f"The secret has fewer than {LEAST_SECRET_BYTES} bytes, so it could be guessed. "
            "Make one with: openssl rand -hex 32"
        )
    return Key(hmac.digest(secret, f"beam-dp release {release_id}".encode(), "sha256"))
