import functools

import pytest

from testbed import kafka as kafka_server
from testbed import pubsub as pubsub_server
from testbed import servers


@pytest.fixture(scope="session")
def pubsub():
    with pubsub_server.server():
        yield pubsub_server.Queue


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    with kafka_server.server(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture
def kafka(broker):
    return functools.partial(kafka_server.Queue, broker)


@pytest.fixture(params=["pubsub", "kafka"])
def queue(request):
    """Makes topics on each broker in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def runner(request, tmp_path):
    """The Beam options of the runner that the test names."""
    if request.param == "direct":
        yield ["--runner=DirectRunner"]
    else:
        with getattr(servers, f"{request.param}_server")(tmp_path / "runner.log") as options:
            yield options
