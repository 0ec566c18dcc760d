"""A loopback TCP proxy that loses replies, as a network does."""

import contextlib
import socket
import threading


class LossyProxy:
    """Forwards to a local port. When `should_drop(chunk)` is true of a reply, the connection breaks instead."""

    def __init__(self, port, should_drop=lambda chunk: False):
        self.should_drop, self.dropped = should_drop, 0
        self.target_port = port
        self._silent_before = self._connections = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def drop_next(self, times=1, containing=b""):
        goal = self.dropped + times
        self.should_drop = lambda chunk: self.dropped < goal and containing in chunk

    def go_silent(self):
        """The connections that are open now stay open and carry nothing, as when a firewall forgets them."""
        self._silent_before = self._connections

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(("127.0.0.1", self.target_port))
                except OSError:
                    near.close()
                    continue
                for source, sink in ((near, far), (far, near)):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    arguments = source, sink, source is far, self._connections
                    threading.Thread(target=self._pump, args=arguments, daemon=True).start()
                self._connections += 1

    def _pump(self, source, sink, is_reply, number):
        with contextlib.suppress(OSError):
            while chunk := source.recv(2**18):
                if is_reply and self.should_drop(chunk):
                    self.dropped += 1
                    break
                if number >= self._silent_before:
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
