"""The client for asyncio programs: each call runs its blocking twin on a thread, so the two never differ."""

import asyncio
import functools
import inspect
import threading
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from sketchd.client.client import Client
from sketchd.client.operators import RemoteOperator
from sketchd.client.sketch import RemoteSketch
from sketchd.receipts import Receipt

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Blocking = TypeVar("Blocking")
# They only wait for the server, so there may be many more than cores.
_THREADS = 64


class _Twin(Generic[Blocking]):
    def __init__(self, blocking: Blocking, threads: ThreadPoolExecutor) -> None:
        self._blocking = blocking
        self._threads = threads

    async def _run(self, function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        return await asyncio.wrap_future(self._threads.submit(function, self._blocking, *arguments, **options))


def _threaded(
    method: Callable[Concatenate[Any, Arguments], Result],
) -> Callable[Concatenate[Any, Arguments], Awaitable[Result]]:
    @functools.wraps(method)
    async def call(self: _Twin[Any], /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return await self._run(method, *arguments, **options)

    return call


class AsyncRemoteSketch(_Twin[RemoteSketch]):
    """`RemoteSketch`, awaited. Its streams take asynchronous iterables too. A cancelled write may still happen."""

    name = property(lambda self: self._blocking.name, doc="The sketch's name.")
    spec = property(lambda self: self._blocking.spec, doc="Its spec, as the server has it.")
    push_rows = _threaded(RemoteSketch.push_rows)
    push_updates = _threaded(RemoteSketch.push_updates)
    push_piece = _threaded(RemoteSketch.push_piece)
    receipts = _threaded(RemoteSketch.receipts)
    info = _threaded(RemoteSketch.info)
    delete = _threaded(RemoteSketch.delete)
    raise_memory = _threaded(RemoteSketch.raise_memory)
    query = _threaded(RemoteSketch.query)
    sketch = _threaded(RemoteSketch.sketch)
    error_bound = _threaded(RemoteSketch.error_bound)
    covariance = _threaded(RemoteSketch.covariance)
    factors = _threaded(RemoteSketch.factors)
    product = _threaded(RemoteSketch.product)
    left_product = _threaded(RemoteSketch.left_product)
    recommend = _threaded(RemoteSketch.recommend)
    recommend_many = _threaded(RemoteSketch.recommend_many)
    forget = _threaded(RemoteSketch.forget)
    similar = _threaded(RemoteSketch.similar)
    norms = _threaded(RemoteSketch.norms)
    project = _threaded(RemoteSketch.project)
    reconstruct = _threaded(RemoteSketch.reconstruct)
    scores = _threaded(RemoteSketch.scores)
    alarms = _threaded(RemoteSketch.alarms)
    incidents = _threaded(RemoteSketch.incidents)
    accept = _threaded(RemoteSketch.accept)
    history = _threaded(RemoteSketch.history)
    solve = _threaded(RemoteSketch.solve)
    labels = _threaded(RemoteSketch.labels)
    set_labels = _threaded(RemoteSketch.set_labels)
    set_roles = _threaded(RemoteSketch.set_roles)
    export = _threaded(RemoteSketch.export)

    async def merge(
        self,
        source: Any,
        *,
        key: str | None = None,
        producer: str | None = None,
        sequence: int = 0,
        mark: str | None = None,
    ) -> Receipt:
        """Add the `source`, with `key`, `producer`, `sequence` and `mark` as in `RemoteSketch.merge`."""
        source = source._blocking if isinstance(source, _Twin) else source
        return await self._run(RemoteSketch.merge, source, key=key, producer=producer, sequence=sequence, mark=mark)

    async def stream_rows(self, batches: Iterable[Any] | AsyncIterable[Any], *, producer: str | None = None) -> Receipt:
        """Add `batches` of rows over gRPC as this `producer`, as `RemoteSketch.stream_rows` does."""
        return await self._stream(RemoteSketch.stream_rows, batches, producer)

    async def stream_updates(
        self, batches: Iterable[Any] | AsyncIterable[Any], *, producer: str | None = None
    ) -> Receipt:
        """Add `batches` of updates over gRPC as this `producer`, as `RemoteSketch.stream_updates` does."""
        return await self._stream(RemoteSketch.stream_updates, batches, producer)

    async def _stream(self, method: Callable[..., Receipt], batches: Any, producer: str | None) -> Receipt:
        loop = asyncio.get_running_loop()
        abandoned = threading.Event()
        end = object()
        source: Any = aiter(batches) if isinstance(batches, AsyncIterable) else iter(batches)

        async def next_batch() -> Any:
            return await anext(source, end)

        def pulled() -> Iterator[Any]:
            while not abandoned.is_set():
                if isinstance(source, Iterator):
                    batch = next(source, end)
                else:
                    batch = asyncio.run_coroutine_threadsafe(next_batch(), loop).result()
                if batch is end:
                    return
                yield batch

        try:
            return await self._run(method, pulled(), producer=producer)
        finally:
            abandoned.set()


class AsyncRemoteOperator(_Twin[RemoteOperator]):
    """`RemoteOperator`, awaited."""

    info = _threaded(RemoteOperator.info)
    wait = _threaded(RemoteOperator.wait)
    factor = _threaded(RemoteOperator.factor)
    solve = _threaded(RemoteOperator.solve)
    export = _threaded(RemoteOperator.export)
    delete = _threaded(RemoteOperator.delete)


def _opening(
    method: Callable[Concatenate[Any, Arguments], Any], twin: type[Result]
) -> Callable[Concatenate[Any, Arguments], Awaitable[Result]]:
    @functools.wraps(method)
    async def call(self: _Twin[Any], /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return twin(await self._run(method, *arguments, **options), self._threads)  # type: ignore[call-arg]

    call.__signature__ = inspect.signature(method).replace(return_annotation=twin)  # type: ignore[attr-defined]
    return call


class AsyncClient(_Twin[Client]):
    """`Client`, awaited. Up to 64 calls run at once.

    `url`, `tenant`, `api_key`, `timeout`, `retry_for`, `grpc_address` and `ca_file` are as there.

    >>> async def main():
    ...     async with AsyncClient(url, tenant="asynchronous") as client:
    ...         sensors = await client.create("sensors", kind="covariance", dim=2)
    ...         await asyncio.gather(sensors.push_rows([3, 0]), sensors.push_rows([0, 4]))
    ...         return (await sensors.factors(2)).singular_values
    >>> asyncio.run(main())
    array([4., 3.])
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8080",
        tenant: str = "default",
        api_key: str | None = None,
        *,
        timeout: float = 120,
        retry_for: float = 60,
        grpc_address: str | None = None,
        ca_file: str | None = None,
    ) -> None:
        blocking = Client(
            url, tenant, api_key, timeout=timeout, retry_for=retry_for, grpc_address=grpc_address, ca_file=ca_file
        )
        super().__init__(blocking, ThreadPoolExecutor(_THREADS, "sketchd-client"))

    create = _opening(Client.create, AsyncRemoteSketch)
    sketch = _opening(Client.sketch, AsyncRemoteSketch)
    import_sketch = _opening(Client.import_sketch, AsyncRemoteSketch)
    copy = _opening(Client.copy, AsyncRemoteSketch)
    train = _opening(Client.train, AsyncRemoteOperator)
    import_operator = _opening(Client.import_operator, AsyncRemoteOperator)
    operator = _opening(Client.operator, AsyncRemoteOperator)
    list = _threaded(Client.list)
    operators = _threaded(Client.operators)
    delete = _threaded(Client.delete)
    kinds = _threaded(Client.kinds)
    server_info = _threaded(Client.server_info)

    async def close(self) -> None:
        """Close the connections. Leaving an `async with` block does so too."""
        await self._run(Client.close)
        self._threads.shutdown(wait=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
