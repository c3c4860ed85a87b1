import json

import numpy as np
import pytest
import yaml

from tests import support


def citibike(folder, **privacy):
    document = support.real_spec("citibike").to_dict()
    document["input"]["person"] = "Bike ID"
    document["privacy"] = {"epsilon": 1, "delta": 1e-6, "unit": "day"} | privacy
    (folder / "spec.yaml").write_text(yaml.safe_dump(document, sort_keys=False))
    return folder / "spec.yaml"


def july(cli, spec, seeds=range(3)):
    words = ["evaluate", spec, "--input", support.real_log("citibike"), "--json", "--insecure-seed"]
    runs = [json.loads(cli(*words, seed).out)["mechanisms"]["zfe"].values() for seed in seeds]
    return np.mean([sum(score["measured_rmse"] ** 2 for score in run) for run in runs])


def june(cli, spec, *more):
    history = support.shared("data/citibike-2016-06.csv.gz")
    return cli("tune", spec, "--public-history", history, *more).out


@pytest.mark.parametrize(("epsilon", "most"), [(1, 1200), (3, 230)])
@pytest.mark.slow
def test_june_picks_an_allowance_for_july(epsilon, most, cli, tmp_path):
    found = json.loads(june(cli, citibike(tmp_path, epsilon=epsilon, allowance=1), "--json"))
    picked = found["privacy"]["allowance"]
    errors = {
        n: july(cli, citibike(tmp_path, **found["privacy"] | {"allowance": n}), range(5))
        for n in range(picked - 2, picked + 2)
    }
    assert min(errors.values()) <= most and errors[picked] <= 1.1 * min(errors.values())


def test_dividing_by_the_share_kept_helps_where_a_few_people_make_most_events(cli, tmp_path):
    changes = {"input": {"person": "badge"}, "time": {"start": "2024-02-01", "end": "2024-03-01"}}
    spec = support.write_spec(tmp_path, privacy=support.ALLOWANCE, **changes)
    badges = np.random.default_rng(0).zipf(1.2, 60_000)
    support.events(60_000, 1440).assign(badge=badges % 10**6).to_parquet(tmp_path / "log.parquet")
    found = json.loads(
        cli("tune", spec, "--public-history", tmp_path / "log.parquet", "--json").out
    )
    scaled = found["with_expected_kept"]
    assert "expected_kept" not in found["privacy"] and scaled["mse"] < 0.9 * found["mse"]
    assert support.make_spec(
        privacy={"events_per_visit": None} | scaled["privacy"], **changes
    ).privacy.expected_kept == round(scaled["kept"], 3)


@pytest.mark.slow
def test_the_four_bounds_are_tuned_too(cli, tmp_path):
    spec = citibike(tmp_path, events_per_visit=1)
    before, shown = july(cli, spec), june(cli, spec)
    pasted = yaml.safe_load(shown[shown.index("privacy:") :].split("\n\n")[0])["privacy"]
    assert pasted["visits_per_zone"] > 1 and july(cli, citibike(tmp_path, **pasted)) < 0.9 * before


def test_tune_needs_people_and_history_from_another_time(cli, tmp_path):
    log = support.real_log("citibike")
    assert (
        "overlaps the range"
        in cli("tune", citibike(tmp_path, allowance=2), "--public-history", log, status=2).err
    )
    assert (
        "input.person"
        in cli("tune", support.write_spec(tmp_path), "--public-history", log, status=2).err
    )


def test_evaluate_counts_dropped_events_as_error(cli, tmp_path):
    spec = support.write_spec(
        tmp_path,
        input={"person": "badge"},
        privacy={"epsilon": 1e5, "events_per_visit": 1},
        outputs=support.one_output({"type": "count"}, ["lab"]),
    )
    log = support.events(600, sensors=["m3"]).assign(badge=1)
    log.to_csv(tmp_path / "log.csv")
    dropped = np.bincount((log["time"] - support.START)[1:] // support.PERIOD, minlength=120)
    words = ["--input", tmp_path / "log.csv", "--report", tmp_path / "r.html", "--json"]
    found = json.loads(cli("evaluate", spec, *words).out)
    score = found["mechanisms"]["zfe"]["y"]
    assert found["kept"] == 1 / 600 and score["noise_rmse"] < 0.01
    assert score["measured_rmse"] == pytest.approx(np.mean(dropped**2) ** 0.5, abs=0.01)
    assert "Noise and dropped events" in (tmp_path / "r.html").read_text()
