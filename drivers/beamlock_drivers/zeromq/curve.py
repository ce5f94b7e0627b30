"""CurveZMQ: key files, and binding or connecting with them.

Key files are ZeroMQ's own certificates, which `zmq.auth.load_certificate` reads too.
"""

import contextlib
import errno
import ipaddress
import logging
import os
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import zmq
from zmq.utils import z85

from beamlock_drivers.source import InputError
from beamlock_drivers.text import decode_text
from beamlock_drivers.throttle import ThrottledLog

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

_log = logging.getLogger(__name__)
_MAX_KEY_FILE_BYTES = 65536
_TCP = re.compile(r"tcp://\S+:(\d+|\*)")
_ENDPOINT_HINT = "write it like tcp://127.0.0.1:5555"


def make_keys(stem: str | Path) -> tuple[Path, Path]:
    """Write a new pair to STEM.key and STEM.key_secret, and return those two paths."""
    public_path, secret_path = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in (public_path, secret_path):
        if path.exists():
            raise InputError(f"{path} exists: remove it or choose another name")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\n    version = "1"\ncurve\n    public-key = "{public}"\n'
    try:
        descriptor = os.open(secret_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w") as file:
            file.write(f'# Keep this file secret.\n{text}    secret-key = "{secret}"\n')
        public_path.write_text(f"# Give this file to the other end.\n{text}")
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    return public_path, secret_path


def _read_key(path: str | Path, kind: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            text = decode_text(file.read(_MAX_KEY_FILE_BYTES))
    except OSError as error:
        raise InputError(
            f"cannot read the key file {path}: {error.strerror}; `beamlock keys` makes one"
        ) from None
    match = re.search(rf"""^\s*{kind}-key\s*=\s*["']([!-~]{{40}})["']""", text, re.MULTILINE)
    if match:
        with contextlib.suppress(KeyError, struct.error):  # how pyzmq refuses what is not Z85
            z85.decode(match[1].encode())
            return match[1].encode()
    suffix = ".key_secret" if kind == "secret" else ".key"
    raise InputError(f"{path} holds no {kind} key: name a {suffix} file from `beamlock keys`")


class _AllowedClients:
    """What pyzmq's authenticator asks about each client."""

    def __init__(self, paths: Sequence[str | Path]) -> None:
        self._keys = {
            _read_key(file, "public")
            for path in map(Path, paths)
            for file in (path.glob("*.key") if path.is_dir() else [path])
        }
        if not self._keys:
            raise InputError(f"no client is allowed: put the clients' .key files into {paths[0]}")
        self._refusals = ThrottledLog(_log)

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._keys:
            self._refusals.warning(f"refused a client whose key is not allowed: {key.decode()}")
        return key in self._keys


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach an endpoint."""
    transport, _, address = endpoint.partition("://")
    if transport in ("ipc", "inproc"):
        return True
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


class Binding:
    """Binds `socket`; with a `secret_key` file, only for `allowed_clients` (key files or folders).

    A context can hold one binding with keys. `close` it before the context is terminated.
    """

    def __init__(
        self,
        socket: zmq.Socket[bytes],
        endpoint: str,
        *,
        secret_key: str | Path | None = None,
        allowed_clients: Sequence[str | Path] = (),
    ) -> None:
        self._socket = socket
        self._authenticator: ThreadAuthenticator | None = None
        if (secret_key is None) == bool(allowed_clients):
            raise InputError("a secret key and allowed clients go together: give both or neither")
        if secret_key is not None:
            self._guard(socket, _read_key(secret_key, "secret"), _AllowedClients(allowed_clients))
        try:
            socket.ipv6 = "[" in endpoint
            socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            if error.errno == errno.EADDRINUSE:
                raise OSError(
                    f"{endpoint} is in use: stop the program that holds it, or choose another port"
                ) from None
            reason = zmq.strerror(error.errno or 0)
            # No fault of the configuration, so a service manager should try again.
            if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV) and _TCP.fullmatch(endpoint):
                raise OSError(
                    f"cannot bind {endpoint!r}: this machine has no such address or interface, "
                    "or not yet; wait for the network, or see `ip address`"
                ) from None
            raise InputError(f"cannot bind {endpoint!r}: {reason}; {_ENDPOINT_HINT}") from None
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        """With the port that a `*` stood for."""
        if secret_key is None and not is_local(self.endpoint):
            _log.warning(
                "%s is open to the network, unencrypted: anyone who reaches it can read it. "
                "Bind to 127.0.0.1, or use CurveZMQ keys from `beamlock keys`",
                self.endpoint,
            )

    def _guard(self, socket: zmq.Socket[bytes], secret: bytes, clients: _AllowedClients) -> None:
        from zmq.auth.thread import ThreadAuthenticator  # slow to import, and seldom needed

        self._authenticator = ThreadAuthenticator(socket.context)
        self._authenticator.configure_curve_callback("*", clients)
        self._authenticator.start()
        socket.curve_secretkey = secret
        socket.curve_server = True

    def close(self) -> None:
        """Close the socket first: without an authenticator, libzmq lets every client in."""
        self._socket.close()
        if self._authenticator is not None:
            self._authenticator.stop()
            self._authenticator = None


def connect(
    socket: zmq.Socket[bytes],
    endpoint: str,
    *,
    server_key: str | Path | None = None,
    secret_key: str | Path | None = None,
) -> None:
    """Connect; by CurveZMQ if given the server's public and our own secret key file."""
    if server_key is not None and secret_key is not None:
        secret = _read_key(secret_key, "secret")
        socket.curve_serverkey = _read_key(server_key, "public")
        socket.curve_secretkey = secret
        socket.curve_publickey = zmq.curve_public(secret)
    elif server_key is not None or secret_key is not None:
        raise InputError("the server's key and a secret key go together: give both or neither")
    try:
        socket.ipv6 = "[" in endpoint
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        reason = zmq.strerror(error.errno or 0)
        raise InputError(f"cannot connect to {endpoint!r}: {reason}; {_ENDPOINT_HINT}") from None
