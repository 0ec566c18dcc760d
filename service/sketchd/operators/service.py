"""What the front end calls for operators."""

import asyncio
import builtins
import contextlib
from typing import Any

from sketchd.catalog import Catalog
from sketchd.codecs.bodies import Body
from sketchd.errors import NotFound
from sketchd.model.addresses import Address
from sketchd.store.operators import OperatorStore
from sketchd.workers.calls import Question


class Operators:
    def __init__(self, catalog: Catalog, store: OperatorStore) -> None:
        self._catalog = catalog
        self._store = store

    async def create(self, address: Address, body: Body) -> tuple[dict[str, Any], bool]:
        created = await self._catalog.call_owner(address, "create_operator", body)
        return await self.info(address), created

    async def info(self, address: Address) -> dict[str, Any]:
        return await asyncio.to_thread(self._store.info, address)

    async def list(self, tenant: str) -> builtins.list[dict[str, Any]]:
        found = []
        for name in await asyncio.to_thread(self._store.names, tenant):
            with contextlib.suppress(NotFound):
                found.append(await self.info(Address(tenant, name)))
        return found

    async def delete(self, address: Address) -> None:
        await asyncio.to_thread(self._store.delete, address)

    async def export(self, address: Address) -> bytes:
        return await asyncio.to_thread(self._store.trained, address)

    async def use(self, address: Address, question: Question) -> bytes:
        return await self._catalog.call_owner(address, "use_operator", question)
