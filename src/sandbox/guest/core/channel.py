"""Frames to and from the host; src/sandbox/protocol/frame.rs describes the format.

An interrupt is never raised in this file, where it could cut a frame in two.
"""

import io
import json
import os
import queue
import signal
import struct
import threading
from typing import Any

from .frames import Message, MessageRequest, Order

MESSAGE, STDOUT, STDERR, INTERRUPT = 0, 1, 2, 4
MAX_BODY_BYTES = 256 << 20

Frame = tuple[Order, bytes]

_PREFIX = struct.Struct("<III")
_encode = json.JSONEncoder(separators=(",", ":")).encode
_decode = json.JSONDecoder().raw_decode


class Channel:
    """Blocks on one descriptor. Under Pyodide the engine watches for interrupts while code is busy."""

    def __init__(self, reading: int, writing: int) -> None:
        self._reader = io.BufferedReader(io.FileIO(reading, "r", closefd=False), 16384)
        self._writing = writing

    def send(self, header: Message, body: bytes = b"") -> None:
        if len(body) > MAX_BODY_BYTES:
            raise ValueError(
                f"{len(body) >> 20} MB is more than the {MAX_BODY_BYTES >> 20} MB that can leave the sandbox "
                "at once. Filter or split the data first."
            )
        self.write(MESSAGE, _encode(header).encode(), body)

    def write(self, lane: int, header: bytes, body: bytes) -> None:
        frame = _PREFIX.pack(lane, len(header), len(body)) + header + body
        sent = os.write(self._writing, frame)
        while sent < len(frame):
            sent += os.write(self._writing, memoryview(frame)[sent:])

    def receive(self) -> Frame:
        prefix = self._reader.read(_PREFIX.size)
        if len(prefix) < _PREFIX.size:
            os._exit(0)
        _, header_length, body_length = _PREFIX.unpack(prefix)
        header = _decode(self._reader.read(header_length).decode())[0]
        try:
            return header, self._reader.read(body_length)
        except MemoryError:
            for at in range(0, body_length, 65536):
                self._reader.read(min(65536, body_length - at))
            message = f"a result of {body_length >> 20} MB does not fit in this session's memory"
            if header["op"] == "reply":
                header = {"op": "refusal", "id": header["id"], "error": {"type": "MemoryError", "message": message}}
            return header, b""

    def wake(self) -> None:
        """Ends a `receive` from another thread. Pyodide has none."""


class ThreadedChannel(Channel):
    """For native CPython: a thread reads, so that an interrupt reaches busy code."""

    def __init__(self, reading: int, writing: int) -> None:
        super().__init__(reading, writing)
        self._frames: queue.SimpleQueue[Frame] = queue.SimpleQueue()
        #: Where the replies to other threads go, by the ids of their requests.
        self._of_threads: dict[object, queue.SimpleQueue[Frame]] = {}
        self._writer = threading.RLock()
        threading.Thread(target=self._read, args=(threading.get_ident(),), daemon=True).start()

    def _read(self, main: int) -> None:
        while True:
            frame = super().receive()
            if frame[0]["op"] == "interrupt":
                if hasattr(signal, "pthread_kill"):
                    signal.pthread_kill(main, signal.SIGINT)
                else:
                    signal.raise_signal(signal.SIGINT)
            self._of_threads.pop(frame[0].get("id"), self._frames).put(frame)

    def exchange(self, request: MessageRequest, body: bytes) -> Frame:
        """For a thread other than the main one."""
        reply = self._of_threads[request["id"]] = queue.SimpleQueue[Frame]()
        self.send(request, body)
        return reply.get()

    def write(self, lane: int, header: bytes, body: bytes) -> None:
        with self._writer:
            super().write(lane, header, body)

    def receive(self) -> Frame:
        return self._frames.get()

    def wake(self) -> None:
        self._frames.put(({"op": "wake"}, b""))


class Output(io.RawIOBase):
    """Sends each write at once, so that what was printed outlives a worker that must be killed."""

    def __init__(self, channel: Channel, lane: int) -> None:
        self._channel, self._lane = channel, lane

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._lane

    def write(self, data: Any) -> int:
        for at in range(0, len(data), 1 << 20):
            self._channel.write(self._lane, b"", bytes(data[at : at + (1 << 20)]))
        return len(data)
