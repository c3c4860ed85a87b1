import subprocess

import pytest

from tests import support
from tests.services import servers

pytestmark = pytest.mark.services
portable = pytest.mark.parametrize("runner", ["prism", "flink"], indirect=True)


def run(*words):
    return subprocess.run(
        servers.command("run", *words), capture_output=True, text=True, timeout=400
    )


@portable
def test_the_muenster_year_is_the_same_on_every_runner(runner, cli, tmp_path):
    job = [
        support.shared("specs/muenster.yaml"),
        "--input",
        support.real_log("muenster"),
        "--insecure-seed",
        3,
    ]
    cli("run", *job, "--output", tmp_path / "direct")
    done = run(*job, "--output", tmp_path / "portable", *runner)
    assert done.returncode == 0, done.stderr
    assert "32,431,108 events" in done.stderr
    for name in ("part-0000000000.parquet", "_release.json"):
        assert (tmp_path / "direct" / name).read_bytes() == (
            tmp_path / "portable" / name
        ).read_bytes()


@portable
def test_person_bounds_and_bad_rows(runner, cli, tmp_path):
    spec = support.write_spec(tmp_path, input={"person": "badge"}, privacy={"visits_per_zone": 3})
    log = support.events().assign(badge=lambda frame: frame.index % 40)
    for part in range(3):
        log[part::3].to_csv(tmp_path / f"{part}.csv", index=False)
    job = [spec, "--input", tmp_path / "*.csv", "--insecure-seed", 3]
    cli("run", *job, "--output", tmp_path / "direct")
    done = run(*job, "--output", tmp_path / "portable", *runner)
    assert done.returncode == 0, done.stderr
    support.assert_same_release(tmp_path / "direct", tmp_path / "portable")

    (tmp_path / "3.csv").write_text("time,sensor,badge\nsoon,m1,4\n")
    failed = run(*job, "--output", tmp_path / "failed", *runner)
    assert failed.returncode == 2, failed.stderr
    assert "3.csv, line 2" in failed.stderr
    assert not (tmp_path / "failed").exists()
