"""TLS in front of a local port, as a managed Redis has it. The bundled server is built without."""

import asyncio
import contextlib
import ssl
import threading


@contextlib.contextmanager
def tls_front(port, cert, key):
    """Gives the port that speaks TLS."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cert, key)

    async def pump(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while chunk := await reader.read(2**16):
                writer.write(chunk)

    async def forward(near_reader, near_writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(pump(near_reader, far_writer), pump(far_reader, near_writer))

    with asyncio.Runner() as runner:
        server = runner.run(asyncio.start_server(forward, "127.0.0.1", 0, ssl=context))
        loop = runner.get_loop()
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            server.close()
