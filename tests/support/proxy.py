"""A loopback TCP proxy that loses replies, as a network does."""

import contextlib
import socket
import threading


class LossyProxy:
    """Forwards to a local port. When `should_drop(chunk)` is true of a reply, the connection breaks instead."""

    def __init__(self, port, should_drop=lambda chunk: False):
        self.should_drop, self.dropped = should_drop, 0
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def drop_next(self, times=1, containing=b""):
        goal = self.dropped + times
        self.should_drop = lambda chunk: self.dropped < goal and containing in chunk

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                for source, sink in ((near, far), (far, near)):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=(source, sink, source is far), daemon=True).start()

    def _pump(self, source, sink, is_reply):
        with contextlib.suppress(OSError):
            while chunk := source.recv(2**18):
                if is_reply and self.should_drop(chunk):
                    self.dropped += 1
                    break
                sink.sendall(chunk)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
