"""A TCP relay on loopback that counts bytes, and can stand for a distant or a bad line."""

from __future__ import annotations

import queue
import socket
import threading
import time
from contextlib import suppress
from typing import Self

HOST = "127.0.0.1"


class Relay:
    """A relay to one port, whose `bytes` counts both directions.

    While `flowing` is clear, the line stalls.
    """

    def __init__(self, target_port: int, round_trip_s: float = 0) -> None:
        self._target_port = target_port
        self._delay_s = round_trip_s / 2
        self._listener = socket.create_server((HOST, 0))
        self._sockets: list[socket.socket] = []
        self._lock = threading.Lock()
        self.port = self._listener.getsockname()[1]
        self.address = f"{HOST}:{self.port}"
        self.bytes = 0
        self.flowing = threading.Event()
        self.flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sockets.append(self._listener)
        self.cut()
        self.flowing.set()

    def cut(self) -> None:
        """Break the present connections. New ones are accepted."""
        with self._lock:
            ending, self._sockets = self._sockets, []
        for end in ending:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection((HOST, self._target_port))
                except OSError:
                    near.close()
                    continue
                with self._lock:
                    self._sockets += [near, far]
                for source, sink in ((near, far), (far, near)):
                    # Nagle's algorithm would add a delay of its own.
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    line: queue.Queue[tuple[float, bytes]] = queue.Queue(1024)
                    threading.Thread(target=self._read, args=(source, line), daemon=True).start()
                    threading.Thread(target=self._write, args=(line, sink), daemon=True).start()

    def _read(self, source: socket.socket, line: queue.Queue[tuple[float, bytes]]) -> None:
        with suppress(OSError):
            while data := source.recv(65536):
                with self._lock:
                    self.bytes += len(data)
                line.put((time.monotonic() + self._delay_s, data))
        line.put((0, b""))

    def _write(self, line: queue.Queue[tuple[float, bytes]], sink: socket.socket) -> None:
        with suppress(OSError):
            for due, data in iter(line.get, (0, b"")):
                time.sleep(max(0, due - time.monotonic()))
                self.flowing.wait()
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
