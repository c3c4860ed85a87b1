"""Clients of a Kafka cluster, with the user's properties, for the source and the sink."""

import logging
import re
from typing import Any

from beam_dp.errors import BeamDpError
from beam_dp.transforms.brokers.addresses import Address

TIMEOUT_SECONDS = 5


def topic(address: Address) -> str:
    return address.name.partition("/")[2]


def connect(kind: Any, address: Address, defaults: dict[str, Any], fixed: dict[str, Any]) -> Any:
    """The user's properties win over `defaults`, and `fixed` wins over theirs."""
    servers = {"bootstrap.servers": address.name.partition("/")[0]}
    quiet = {"logger": logging.getLogger("confluent_kafka"), "allow.auto.create.topics": False}
    try:
        return kind(quiet | defaults | address.properties() | servers | fixed)
    except address.library().KafkaException as error:
        named = re.findall(r'property:? "([\w.]+)"', error.args[0].str())
        raise BeamDpError(
            f"{address.config}: the Kafka client refuses {named[0] if named else 'a property'}. "
            "Use librdkafka's names and values, such as sasl.username and ssl.ca.location."
        ) from None


def consumer(kind: Any, address: Address, defaults: dict[str, Any]) -> Any:
    """One that keeps no position at the broker, and says when it comes to a partition's end."""
    fixed = {"enable.auto.commit": False, "enable.partition.eof": True}
    return connect(kind, address, {"group.id": "beam-dp"} | defaults, fixed)


def partitions(client: Any, address: Address) -> list[int]:
    """Raises the library's exception while the cluster is out of reach."""
    library = address.library()
    found = client.list_topics(topic(address), TIMEOUT_SECONDS).topics[topic(address)]
    code = found.error and found.error.code()
    if code == library.KafkaError.UNKNOWN_TOPIC_OR_PART:
        raise address.missing()
    if code == library.KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise BeamDpError(f"{address.text}: permission denied. Check the ACLs and --kafka-config.")
    if code:
        raise library.KafkaException(found.error)
    return sorted(found.partitions)
