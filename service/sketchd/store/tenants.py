"""The set of tenants. It lies in another cluster slot than their keys, so each change to it is checked afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sketchd.errors import QuotaExceeded
from sketchd.model.limits import Limits
from sketchd.store.heads import tenant_keys

TENANTS_KEY = "sketchd:tenants"


@contextmanager
def listed(client: Any, tenant: str) -> Iterator[None]:
    """Around the making of a sketch or an operator: before, in case we die; and after, in case of a rival's delete."""
    client.sadd(TENANTS_KEY, tenant)
    yield
    if _has_anything(client, tenant):
        client.sadd(TENANTS_KEY, tenant)
    else:
        strike_if_empty(client, tenant)


def strike_if_empty(client: Any, tenant: str) -> None:
    if not _has_anything(client, tenant):
        client.srem(TENANTS_KEY, tenant)
        if _has_anything(client, tenant):
            client.sadd(TENANTS_KEY, tenant)


def over_quota(limit: str, limits: Limits) -> QuotaExceeded:
    what = "an operator" if limit.startswith("operators") else "a sketch"
    return QuotaExceeded(f"the tenant would pass its limit of {getattr(limits, limit):,} ({limit}); delete {what}")


def _has_anything(client: Any, tenant: str) -> bool:
    return bool(client.exists(*tenant_keys(tenant, "sketches", "operators")))
