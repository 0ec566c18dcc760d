"""Learned operators in Redis. A job's training data is stored with it, so that any front end can take it up."""

from importlib.resources import files
from itertools import chain
from typing import Any

import orjson

from sketchd.errors import Conflict, NotFound
from sketchd.model.addresses import Address
from sketchd.model.limits import Limits
from sketchd.store import tenants
from sketchd.store.connection import reaching_redis
from sketchd.store.disk import Disk
from sketchd.store.erasures import erasing
from sketchd.store.heads import tenant_keys

# A dead trainer's job is soon taken up, and a living one renews ten times in that time.
LEASE_SECONDS = 4
# A job that keeps killing its trainer must end.
MAX_ATTEMPTS = 5
_JOBS_KEY = "sketchd:jobs"
_DESCRIBED = ("status", "progress", "report", "error")


class OperatorStore:
    def __init__(self, client: Any, disk: Disk | None = None) -> None:
        self._redis = client
        self._disk = disk or Disk(None, client)
        scripts = files(__package__) / "scripts"
        self._script = client.register_script((scripts / "operator.lua").read_text())
        self._delete = client.register_script(erasing((scripts / "delete_operator.lua").read_text(), self._disk))

    def create(self, address: Address, digest: str, limits: Limits, **fields: Any) -> bool:
        """False if the same request was stored before."""
        size = sum(len(fields.get(name, b"")) for name in ("training", "trained"))
        quotas = limits.operators_per_tenant, size, limits.tenant_bytes
        with reaching_redis():
            self._disk.require(size)
            with tenants.listed(self._redis, address.tenant):
                # Before, in case we die next; and after, in case a trainer found no job yet and struck it off.
                self._redis.sadd(_JOBS_KEY, str(address))
                outcome = self._run(address, "create", address.name, digest, *quotas, **fields)
                self._redis.sadd(_JOBS_KEY, str(address))
        if outcome == "taken":
            raise Conflict(f"the operator {address.name} exists; delete it first, or use another name", "name")
        if outcome in ("operators_per_tenant", "tenant_bytes"):
            raise tenants.over_quota(outcome, limits)
        return outcome == "created"

    def info(self, address: Address) -> dict[str, Any]:
        with reaching_redis():
            status, progress, report, error = self._redis.hmget(_keys(address)[0], _DESCRIBED)
        if status is None:
            raise _not_found(address)
        info = {"name": address.name, "status": status.decode(), "progress": float(progress)}
        return (
            info | ({"report": orjson.loads(report)} if report else {}) | ({"error": error.decode()} if error else {})
        )

    def names(self, tenant: str) -> list[str]:
        with reaching_redis():
            return sorted(name.decode() for name in self._redis.smembers(_keys(Address(tenant, ""))[1]))

    def trained(self, address: Address) -> bytes:
        with reaching_redis():
            data = self._redis.hget(_keys(address)[0], "trained")
        if data is None:
            raise Conflict(f"{address.name} is {self.info(address)['status']}, not ready", "operator")
        return data

    def training(self, address: Address) -> bytes | None:
        with reaching_redis():
            return self._redis.hget(_keys(address)[0], "training")

    def delete(self, address: Address) -> None:
        with reaching_redis():
            existed = self._delete(_keys(address), [address.name])
            tenants.strike_if_empty(self._redis, address.tenant)
        if not existed:
            raise _not_found(address)

    def claim_any(self, token: str) -> Address | None:
        """Take the lease on some job that nobody is working on."""
        with reaching_redis():
            for job in self._redis.srandmember(_JOBS_KEY, 100):
                self._disk.require(0)
                address = Address(*job.decode().split("/"))
                outcome = self._run(address, "claim", token, LEASE_SECONDS, MAX_ATTEMPTS, progress=0)
                if outcome == "ours":
                    return address
                if outcome == "over":
                    self._redis.srem(_JOBS_KEY, job)
                    if self._redis.hexists(_keys(address)[0], "training"):  # created anew meanwhile
                        self._redis.sadd(_JOBS_KEY, job)
        return None

    def renew(self, address: Address, token: str, progress: float) -> bool:
        """False if the job is no longer this trainer's."""
        with reaching_redis():
            return self._run(address, "renew", token, LEASE_SECONDS, 0, progress=progress) == "ours"

    def finish(self, address: Address, token: str, **fields: Any) -> None:
        with reaching_redis():
            self._run(address, "finish", token, 0, 0, **fields)

    def _run(self, address: Address, *arguments: Any, **fields: Any) -> str:
        return self._script(_keys(address), [*arguments, *chain.from_iterable(fields.items())]).decode()


def _keys(address: Address) -> list[str]:
    return tenant_keys(address.tenant, f"operator:{address.name}", "operators", "usage")


def _not_found(address: Address) -> NotFound:
    return NotFound(f"the tenant {address.tenant} has no operator named {address.name}")
