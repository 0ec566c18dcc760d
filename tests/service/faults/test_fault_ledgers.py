"""The fault run's judges pass a sound sketch, and fail one that has been harmed."""

import time

import pytest

from loadtest.ledgers import SKETCHES, VERDICTS
from tests.support.servers import Server


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("ledgers"), workers=1) as server, server.client() as client:
        yield client


@pytest.fixture
def ledger(service, name):
    kind, options = SKETCHES[name]
    ledger = kind(service, name, **options)
    write(ledger, range(4))
    assert verdicts(ledger) == set()
    yield ledger
    ledger.sketch.delete()


def push(ledger, batch):
    ledger.sketch.push_rows(**batch) if isinstance(batch, dict) else ledger.sketch.push_updates(*batch)


def write(ledger, numbers, harm=lambda batch: [batch]):
    for number in numbers:
        for batch in harm(ledger.batch(number)):
            push(ledger, batch)
        ledger.acknowledged_at[number] = time.monotonic()


def next_of(ledger, count=1):
    first = ledger.is_sent.nonzero()[0].max() + 1
    return range(first, first + count)


def verdicts(ledger):
    outcome = ledger.judge(ledger.sketch)
    return {verdict for verdict in VERDICTS if outcome[verdict]}


@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.parametrize(("copies", "verdict"), [(0, "lost"), (2, "doubled")])
def test_a_batch_that_does_not_count_once(ledger, copies, verdict):
    write(ledger, next_of(ledger), lambda batch: [batch] * copies)
    assert verdict in verdicts(ledger)


@pytest.mark.parametrize("name", ["monitored", "monitored-fading"])
def test_a_doubled_batch_and_a_lost_one_do_not_cancel_in_the_alarms(ledger):
    write(ledger, next_of(ledger), lambda batch: [batch] * 2)
    write(ledger, next_of(ledger), lambda batch: [])
    assert verdicts(ledger) == {"wrong_alarms"}


@pytest.mark.parametrize("name", ["monitored", "monitored-fading"])
def test_an_incident_that_ends_early_and_is_raised_again(ledger):
    write(ledger, next_of(ledger, 11))
    assert ledger.coverage()["incidents"] >= 2 and verdicts(ledger) == set()
    assert ledger.sketch.accept()
    assert verdicts(ledger) == {"wrong_incidents"}


@pytest.mark.parametrize(("name", "verdict"), [("fading", "altered"), ("monitored-fading", "wrong_alarms")])
def test_a_batch_at_another_time(ledger, verdict):
    write(ledger, next_of(ledger, 2), lambda batch: [batch | {"times": batch["times"] - 60}])
    assert verdict in verdicts(ledger)


@pytest.mark.parametrize("name", ["window"])
def test_a_window_may_drop_only_what_has_expired_and_must_drop_that(ledger):
    write(ledger, next_of(ledger, 110))
    assert ledger.coverage()["expired"] > 10 and verdicts(ledger) == set()
    first = {"rows": ledger._batch(1)["rows"]}
    write(ledger, next_of(ledger), lambda batch: [batch, batch | first])
    assert verdicts(ledger) == {"altered"}


@pytest.mark.parametrize("name", ["open", "open-shards"])
def test_a_name_that_has_changed(ledger):
    write(ledger, next_of(ledger), lambda batch: [(batch[0], [batch[1][0].strip()], batch[2])])
    assert verdicts(ledger) == {"wrong_names", "lost"}
