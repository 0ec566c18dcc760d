"""Prometheus metrics, and the log line of each request. Only a tenant's own metrics name it or a sketch."""

import itertools
import logging
import re
import secrets
import time
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

log = logging.getLogger("sketchd.requests")

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)
_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_OURS: dict[str, Any] = {"namespace": "sketchd", "registry": REGISTRY}

_REQUESTS = Histogram("request_seconds", "Requests.", ["protocol", "route", "status"], buckets=_SECONDS, **_OURS)
ACCEPTED = Counter("accepted", "Rows and updates made durable.", ["input"], **_OURS)
COMMITS = Histogram("commit_seconds", "From a group's turn to its answer.", ["outcome"], buckets=_SECONDS, **_OURS)
GROUP_WRITES = Histogram("commit_writes", "Writes in a commit.", buckets=(1, 2, 4, 8, 16, 64, 256, 1024), **_OURS)
QUERIES = Counter("queries", "Queries, by where the answer came from.", ["source"], **_OURS)
QUEUE_BYTES = Gauge("queue_bytes", "Bytes of the requests that are waiting.", **_OURS)
CACHE_BYTES = Gauge("cache_bytes", "Bytes of cached answers.", **_OURS)
WORKERS = Gauge("workers", "Workers that take calls.", **_OURS)
WORKERS_LOST = Counter("workers_lost", "Workers that died, hung or left.", **_OURS)
HELD_SKETCHES = Gauge("held_sketches", "Sketches in workers' memory.", **_OURS)
HELD_BYTES = Gauge("held_bytes", "Bytes of the sketches in workers' memory.", **_OURS)
READY = Gauge("ready", "1 while writes are taken.", **_OURS)

# Far above a usual commit, so that the log lists only what needs a look.
_SLOW_SECONDS = 5
_USABLE_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")
_process = secrets.token_hex(4)
_numbers = itertools.count(1)


class SketchCounts(Collector):
    """A tenant's counters, from each of its sketches' summaries."""

    def __init__(self, tenant: str, summaries: Mapping[str, Mapping[str, Any]]) -> None:
        self._tenant = tenant
        self._summaries = summaries

    def collect(self) -> Iterator[CounterMetricFamily | GaugeMetricFamily]:
        for field in ("rows", "updates", "alarms", "incidents", "late_rows", "misdated_rows"):
            family = CounterMetricFamily(
                f"sketchd_{field}", f"A sketch's {field.replace('_', ' ')} so far.", labels=["tenant", "sketch"]
            )
            for name, summary in self._summaries.items():
                if field in summary:
                    family.add_metric([self._tenant, name], summary[field])
            yield family
        open_incidents = GaugeMetricFamily(
            "sketchd_open_incidents", "1 while a sketch's monitor has an open incident.", labels=["tenant", "sketch"]
        )
        for name, summary in self._summaries.items():
            if "open_incidents" in summary:
                open_incidents.add_metric([self._tenant, name], summary["open_incidents"])
        yield open_incidents
        ages = GaugeMetricFamily(
            "sketchd_clock_age_seconds", "Since a sketch's latest row.", labels=["tenant", "sketch"]
        )
        for name, summary in self._summaries.items():
            if summary.get("clock") is not None:
                ages.add_metric([self._tenant, name], time.time() - summary["clock"])
        yield ages


def request_id_from(given: str | None) -> str:
    return given if given and _USABLE_ID.fullmatch(given) else f"{_process}-{next(_numbers)}"


@cache
def _series(protocol: str, route: str, status: int) -> Any:
    return _REQUESTS.labels(protocol, route, str(status))


def record_request(protocol: str, route: str, status: int, seconds: float, **fields: Any) -> None:
    """Refusals and slow requests are logged; the rest only at debug level."""
    _series(protocol, route, status).observe(seconds)
    notable = (status >= 400 and status != 429) or (seconds > _SLOW_SECONDS and not route.startswith("Stream"))
    if log.isEnabledFor(level := logging.INFO if notable else logging.DEBUG):
        known = {"protocol": protocol, "route": route, "status": status, "ms": round(1000 * seconds, 2)}
        log.log(level, "request", extra={"fields": known | fields})
