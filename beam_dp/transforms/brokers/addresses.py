"""Addresses of topics and subscriptions.

To add a broker, write its `Reader` in sources/ and its `Publisher` in sinks/, each in a module
with the name of its scheme, and give it a line in `BROKERS`.
"""

import dataclasses
import hashlib
import importlib
import os
import re
from typing import Any

from beam_dp.errors import BeamDpError, import_extra
from beam_dp.transforms.runtime.storage import STORAGE, absolute


@dataclasses.dataclass(frozen=True)
class Broker:
    title: str
    module: str  # its client library
    extra: str  # that installs it
    source: str  # the forms of its addresses; words in capitals stand for names
    sink: str
    partitioned: bool = False


BROKERS = {
    "pubsub": Broker(
        "Pub/Sub",
        "google.cloud.pubsub_v1",
        "gcp",
        "projects/P/subscriptions/NAME",
        "projects/P/topics/NAME",
    ),
    "kafka": Broker(
        "Kafka", "confluent_kafka", "kafka", "HOST:PORT/TOPIC", "HOST:PORT/TOPIC", True
    ),
}


def is_broker(text: object) -> bool:
    return isinstance(text, str) and "://" in text and text.partition("://")[0] in BROKERS


@dataclasses.dataclass(frozen=True)
class Address:
    text: str
    config: str | None = None  # a file of client properties; only its path enters a graph

    @staticmethod
    def of(text: str, role: str, config: str | os.PathLike[str] | None = None) -> "Address":
        """`role` is source or sink."""
        address = Address(text, absolute(config) if config else None)
        form = getattr(address.broker, role)
        if not re.fullmatch(re.sub("[A-Z]+", "[^/]+", form), address.name):
            raise BeamDpError(f"{text}: expected an address of the form {address.scheme}://{form}.")
        address.library()
        address.properties()
        return address

    @property
    def scheme(self) -> str:
        return self.text.partition("://")[0]

    @property
    def name(self) -> str:
        return self.text.partition("://")[2]

    @property
    def broker(self) -> Broker:
        return BROKERS[self.scheme]

    @property
    def digest(self) -> str:
        """The same for one topic, whichever of its servers the address names."""
        return hashlib.sha256(self.name.rpartition("/")[2].encode()).hexdigest()[:12]

    def library(self) -> Any:
        return import_extra(self.broker.module, self.broker.extra, self.broker.title)

    def driver(self, package: str) -> Any:
        """This broker's module in `sources` or in `sinks`."""
        return importlib.import_module(f"beam_dp.transforms.{package}.{self.scheme}")

    def properties(self) -> dict[str, str]:
        """Lines of `name=value`. No message repeats one, as it may hold a password."""
        if not self.config:
            return {}
        try:
            lines = STORAGE.read(self.config).decode("utf-8-sig").splitlines()
        except (OSError, UnicodeError) as error:
            raise BeamDpError(
                f"{self.config}: cannot read the client properties ({type(error).__name__}). Give "
                "a text file that this machine and the workers can read."
            ) from None
        found = {}
        for number, line in enumerate(map(str.strip, lines), 1):
            if line and not line.startswith(("#", "!")):
                name, mark, value = line.partition("=")
                if not mark:
                    raise BeamDpError(f"{self.config}, line {number}: write it as name=value.")
                found[name.strip()] = value.strip()
        return found

    def missing(self) -> BeamDpError:
        return BeamDpError(f"{self.text} does not exist. Create it, or correct the address.")
