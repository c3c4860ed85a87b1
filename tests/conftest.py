import os

# Before any client loads: none may look for a cloud metadata server.
os.environ["NO_GCE_CHECK"] = "true"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Test processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import logging
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from beam_dp.cli import main
from tests import support

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and checks its exit status."""

    def run(*words, status=0):
        words = [str(word) for word in words]
        if words[0] == "run" and not any(word.startswith("--runner") for word in words):
            words.append("--runner=DirectRunner")
        capsys.readouterr()
        code = main(words)
        out, err = capsys.readouterr()
        assert code == status, err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    yield run
    logger = logging.getLogger("beam_dp")
    logger.handlers, logger.propagate = [], True


@pytest.fixture(scope="session")
def muenster_model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "muenster.json"
    support.fitted("muenster").to_file(path)
    return path
