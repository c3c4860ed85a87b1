"""A stream with --state, against real brokers, stopped in every way."""

import contextlib
import json
import random
import resource
import shutil
import signal
import subprocess
import threading
import time

import pandas as pd
import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from testbed import servers
from testbed.pubsub import Relay
from tests import support
from tests.services.live import BUDGET, SECOND, Live, message

pytestmark = pytest.mark.services
DIRECT = "--runner=DirectRunner"
PEOPLE = {
    "input": {"person": "badge"},
    "privacy": {"visits_per_zone": 40, "min_gap": "4s", "budget": BUDGET},
}


@contextlib.contextmanager
def subscriber_role(events):
    """The environment of a job that may not read its subscription's settings."""
    if "pubsub" not in events.source:
        yield None
        return
    with Relay() as relay:
        relay.faults = {"GetSubscription": {"deny": 1}}
        yield relay.environment


def finish(live, *more, **options):
    with live.job(*more, DIRECT, **options) as process:
        assert process.wait(240) == 0, live.log


def survive_kills(live, rows, **options):
    """Twenty kills: some while it starts or reads the backlog, some while it publishes."""
    chance, more = random.Random(1), (rows.sink, "--periods-per-file", 3)
    journal = live.folder / "state/journal"
    for kill in range(20):
        before = set(journal.glob("*"))
        with live.job(*more, DIRECT, **options) as process:
            if kill % 7 == 6 and live.published() < live.periods:
                live.await_more(120)
            elif kill % 3 and pd.Timestamp.now("UTC") < live.end - 15 * SECOND:
                servers.wait_for(lambda old=before: set(journal.glob("*")) - old, 60, "an entry")
            time.sleep(chance.uniform(0, 1 if kill % 3 else 4))
            assert process.poll() in (None, 0), live.log
    finish(live, *more, **options)
    live.check(rows)
    assert len(json.loads((live.folder / "ledger.json").read_text())["releases"]) == 1


def test_twenty_kills_on_a_pubsub_that_stalls_times_out_and_redelivers(pubsub, tmp_path):
    live, rows = Live(tmp_path, pubsub(), 600, 170, **PEOPLE), pubsub()
    live.send_backlog(6000)
    with Relay() as relay, live.traffic():
        relay.faults = {
            "Pull": {"empty": 0.5, "lose": 0.001},
            "Acknowledge": {"refuse": 0.01, "lose": 0.1},
            "Publish": {"lose": 0.2},
        }
        survive_kills(live, rows, env=relay.environment)
    assert all(relay.made[fault] for fault in [("Pull", "empty"), ("Acknowledge", "lose")])


def test_twenty_kills_on_a_kafka_that_stalls(kafka, broker, tmp_path):
    live, rows = Live(tmp_path, kafka(), 600, 110, lateness=15, **PEOPLE), kafka()
    live.send_backlog(300_000)
    stalls = [threading.Timer(at, broker.stall, [7]) for at in (30, 75)]
    with live.traffic():
        for stall in stalls:
            stall.start()
        survive_kills(live, rows)


def test_a_silent_server_holds_the_periods_and_the_operator_is_told(pubsub, cli, tmp_path):
    live = Live(tmp_path, pubsub(), 20, 50)
    with Relay() as relay, live.traffic(), live.job(DIRECT, env=relay.environment) as process:
        live.await_more()
        relay.faults = {"Pull": {"stall": 1}}
        servers.wait_for(lambda: "does not answer" in live.log, 30, "a warning")
        held = live.published()
        time.sleep(3)
        stream = json.loads(cli("status", tmp_path / "state", "--json").out)["stream"]
        assert stream["running"] and stream["watermark_lag_seconds"] > 12
        assert "does not answer" in stream["trouble"] and live.published() == held
        # What the next pulls take never arrives, and the acks of its redelivery fail once.
        relay.faults = {"Pull": {"lose": 1}}
        servers.wait_for(lambda: relay.made["Pull", "lose"] > 1, 30, "a lost answer")
        relay.faults = {"Acknowledge": {"refuse": 0.2}}
        assert process.wait(180) == 0, live.log
    live.check()


def test_signals_a_rival_a_changed_spec_and_a_full_disk(queue, cli, tmp_path):
    live, rows, dead = Live(tmp_path, queue(), 60, 70), queue(), queue()
    more = [rows.sink, "--dead-letters", dead.sink, DIRECT]
    live.send_backlog(500)
    live.events.publish(
        [b"not json", "é".encode() * (1_800_000 if "pubsub" in dead.sink else 400_000)]
    )
    with subscriber_role(live.events) as environment, live.traffic():
        for stop in (signal.SIGINT, signal.SIGTERM):
            with live.job(*more, env=environment) as process:
                live.await_more()
                live.events.publish([message(live.start, "m1")])  # too late
                rival = subprocess.run(live.command(*more), capture_output=True, text=True)
                assert rival.returncode == 2 and "another run is using" in rival.stderr
                process.send_signal(stop)
                assert process.wait(30) == 0, live.log
            assert f"up to {(live.start + 2 * SECOND * live.published()).isoformat()}" in live.log
        assert live.log.count("The same command continues") == 2

        support.write_spec(tmp_path, **live.changes | {"privacy": {"epsilon": 2}})
        assert "privacy.epsilon changed" in cli(*live.command(*more)[3:], status=2).err
        support.write_spec(tmp_path, **live.changes)

        # The state as it is fits, and one that holds files to publish does not.
        room = (tmp_path / "state/state.bin").stat().st_size + 200
        full = subprocess.run(
            live.command(*more),
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert full.returncode == 1 and "File too large" in full.stderr
        finish(live, *more)
    live.check(rows)
    assert {letter["message"][:8] for letter in dead.drain()} == {"not json", "é" * 8}
    stream = json.loads(cli("status", tmp_path / "state", "--json").out)["stream"]
    assert not stream["running"] and stream["late_events"] >= 2 <= stream["bad_messages"]
    assert "Nothing to do" in cli(*live.command(*more)[3:]).out


def test_files_first_and_then_the_stream_are_one_release(kafka, cli, tmp_path):
    live = Live(tmp_path, kafka(), 20_000, 10, **PEOPLE)
    live.send_backlog(5000)
    middle = live.now - 100 * SECOND
    log = pd.DataFrame(live.sent)
    early = log[pd.to_datetime(log["time"], format="ISO8601") < middle]
    early.to_csv(tmp_path / "log.csv", index=False)
    places = ["--output", live.out, "--state", tmp_path / "state", "--insecure-seed", 5]
    cli("run", live.spec, "--input", tmp_path / "log.csv", *places, "--until", middle)
    with live.traffic():
        finish(live)
    live.check()


def test_kafka_with_sasl_transactions_and_a_new_partition(kafka, broker, tmp_path):
    live = Live(tmp_path, kafka(1), 10, 24)
    name, config = live.events.name, tmp_path / "client.properties"
    live.events.source = f"kafka://{broker.sasl_address}/{name}"
    config.write_text(
        "# TLS would go here too\nsecurity.protocol=SASL_PLAINTEXT\nsasl.mechanism = PLAIN\n"
        f"sasl.username=reader\nsasl.password={broker.password}\n"
    )
    producer = Producer(broker.client | {"transactional.id": name})
    producer.init_transactions()

    def transact(partition, commit):
        sent = message(pd.Timestamp.now("UTC"), "m3", badge=0)
        producer.begin_transaction()
        producer.produce(name, json.dumps(sent), partition=partition)
        producer.flush()
        (producer.commit_transaction if commit else producer.abort_transaction)()
        live.sent += [sent] * commit

    with live.job("--kafka-config", config, "--verbose", DIRECT) as process:
        transact(0, True)
        transact(0, False)
        live.await_more()
        admin = AdminClient(broker.client)
        admin.create_partitions([NewPartitions(name, 2)])[name].result()
        servers.wait_for(
            lambda: len(producer.list_topics(name).topics[name].partitions) == 2, 10, "it"
        )
        transact(1, True)
        assert process.wait(90) == 0, live.log
    live.check()
    assert len(live.sent) == 2 and broker.password not in live.log


def test_events_that_expired_unread_are_not_passed_over_in_silence(kafka, broker, tmp_path):
    live = Live(tmp_path, kafka(1), 10, 600)
    live.send_backlog(10)
    with live.job(DIRECT):
        live.await_more()
    live.send([pd.Timestamp.now("UTC")] * 10)
    admin = AdminClient(broker.client)
    (done,) = admin.delete_records([TopicPartition(live.events.name, 0, 15)]).values()
    done.result()
    with live.job(DIRECT) as process:
        assert process.wait(60) == 2
    assert "no longer has the offset 10" in live.log


def test_late_events_do_not_count_when_someone_floods_the_reader(kafka, tmp_path):
    """The producer dates them within their period, as a default topic lets it. The flood is of
    messages that are slow to read, and keeps the reader in that period until they have come."""
    live, config = Live(tmp_path, kafka(1), 4, 30, lateness=1), tmp_path / "client.properties"
    config.write_text("fetch.queue.backoff.ms=1000\nqueued.min.messages=1\n")
    producer = Producer(live.events.client)
    with live.job("--kafka-config", config, DIRECT) as process:
        live.await_more()
        then, before = pd.Timestamp.now("UTC"), live.published()
        live.send([then] * 5)
        live.events.publish([message(then, "other", note="x" * 900_000)] * 30)
        time.sleep(max((then + 8 * SECOND - pd.Timestamp.now("UTC")) / SECOND, 0))
        for _ in range(300):
            late = json.dumps(message(then, "m1"))
            producer.produce(live.events.name, late, timestamp=then.value // 10**6)
        producer.flush()
        assert before <= live.published() <= (then - live.start) // (2 * SECOND)
        assert process.wait(180) == 0, live.log
    assert "300 events came too late" in live.log
    live.check()


def test_a_kafka_topic_shows_that_a_state_is_an_older_copy(kafka, cli, tmp_path):
    support.events().to_csv(tmp_path / "log.csv")
    rows, now, old = kafka(), tmp_path / "now", tmp_path / "old"
    job = ["run", support.write_spec(tmp_path), "--input", tmp_path / "log.csv"]
    job += ["--output", now / "out", rows.sink, "--state", now / "state", "--until"]
    cli(*job, "2024-01-01 01:00")
    shutil.copytree(now, old)
    cli(*job, "2024-01-01 02:00")
    shutil.rmtree(now)
    old.rename(now)
    assert f"{rows.sink} shows that the release" in cli(*job, "2024-01-02", status=2).err
    assert len(rows.drain()) == 80
