import pytest

from tests.services import servers


@pytest.fixture(scope="session")
def pubsub():
    with servers.pubsub_server():
        yield servers.Queue


@pytest.fixture
def runner(request, tmp_path):
    """The Beam options of the runner that the test names."""
    if request.param == "direct":
        yield ["--runner=DirectRunner"]
    else:
        with getattr(servers, f"{request.param}_server")(tmp_path / "runner.log") as options:
            yield options
