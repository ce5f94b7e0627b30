"""Sends samples in the `beamlock` framing."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Self

import msgspec
import numpy as np
import zmq
from numpy.typing import NDArray

from beamlock_drivers.source import InputError
from beamlock_drivers.zeromq.curve import Binding
from beamlock_drivers.zeromq.framing import END_MESSAGE, WIRE_FORMATS

_MESSAGE_BYTES = 1 << 20
_QUEUED_MESSAGES = {"push": 16, "pub": 256}
_PUB_PATIENCE_MS = 5000


class ZmqSender:
    """Binds `endpoint`. A `push` socket waits for its receiver; `pub` drops what is not taken."""

    def __init__(
        self,
        endpoint: str,
        *,
        channels: int,
        socket: Literal["push", "pub"] = "push",
        datatype: str = "cf32_le",
        secret_key: str | Path | None = None,
        allowed_clients: Sequence[str | Path] = (),
    ) -> None:
        if datatype not in WIRE_FORMATS:
            raise InputError(f"cannot send {datatype!r}: use {' or '.join(WIRE_FORMATS)}")
        self.next_sample = 0
        self._channels = channels
        self._format = WIRE_FORMATS[datatype]
        self._live = socket == "pub"
        self._context = zmq.Context()
        # An XPUB is a PUB that tells us when someone has subscribed.
        self._socket = self._context.socket(zmq.XPUB if self._live else zmq.PUSH)
        self._socket.sndhwm = _QUEUED_MESSAGES[socket]
        self._socket.linger = _PUB_PATIENCE_MS if self._live else -1
        try:
            self._binding = Binding(
                self._socket, endpoint, secret_key=secret_key, allowed_clients=allowed_clients
            )
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self.endpoint = self._binding.endpoint
        """With the port that a `*` stood for."""

    def wait_for_receiver(self, timeout_s: float | None = None) -> bool:
        """Whether a receiver is there, after waiting up to `timeout_s` (None: for ever)."""
        timeout_ms = None if timeout_s is None else round(1000 * timeout_s)
        return bool(self._socket.poll(timeout_ms, zmq.POLLIN if self._live else zmq.POLLOUT))

    def send(self, samples: NDArray[np.complex64], first_sample: int | None = None) -> None:
        """Send a copy of `samples[instant, channel]`, by default right after the last ones."""
        if samples.ndim != 2 or samples.shape[1] != self._channels:
            raise ValueError(f"expected [instant, {self._channels} channels], not {samples.shape}")
        if first_sample is not None:
            self.next_sample = first_sample
        step = max(1, _MESSAGE_BYTES // (self._channels * self._format.sample_bytes))
        for start in range(0, len(samples), step):
            raw = self._format.encode(samples[start : start + step])
            self.send_encoded(raw.copy() if np.may_share_memory(raw, samples) else raw)

    def send_encoded(self, raw: NDArray[np.uint8]) -> None:
        """Send whole instants in our `datatype` as one message. `raw` must stay as it is."""
        header = {
            "v": 1,
            "first_sample": int(self.next_sample),
            "channels": self._channels,
            "format": self._format.name,
        }
        self._socket.send(msgspec.json.encode(header), zmq.SNDMORE)
        self._socket.send(raw.data, copy=False)
        self.next_sample += raw.size // (self._channels * self._format.sample_bytes)

    def end(self) -> None:
        """Tell the receiver that the stream is over."""
        if not self._live:
            self._socket.send(END_MESSAGE)
            return
        # A subscriber that missed this one message would wait for ever, so wait for room.
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        self._socket.sndtimeo = _PUB_PATIENCE_MS
        with contextlib.suppress(zmq.Again):
            self._socket.send(END_MESSAGE)
        self._socket.setsockopt(zmq.XPUB_NODROP, 0)

    def close(self, *, wait: bool = True) -> None:
        """With `wait`, return once what is queued has left or the receiver has gone."""
        if not wait and not self._socket.closed:
            self._socket.linger = 0
        self._binding.close()
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self.close(wait=error_type is None)
