"""Workers find one another here first, since TensorFlow would wait in silence and ignore signals.

Each calls the chief, at the address where TensorFlow will listen later, and says its own place.
"""

import contextlib
import os
import socket
import sys
import time
from collections.abc import Iterator

from mfg_tf.base.errors import Interrupted, RunError
from mfg_tf.cluster.signals import StopRequest

PATIENCE_SECONDS = 600.0
_FIRST_REMINDER, _PAUSE = 5.0, 0.2
_GO = b"go"


def bypass_proxy(addresses: list[str]) -> None:
    """gRPC obeys http_proxy, even on loopback. It reads no_proxy only if this is not set."""
    earlier = os.environ.get("no_grpc_proxy") or os.environ.get("no_proxy", "")  # noqa: SIM112
    hosts = [*earlier.split(","), *(split_address(one)[0] for one in addresses)]
    os.environ["no_grpc_proxy"] = ",".join(filter(None, dict.fromkeys(hosts)))  # noqa: SIM112


def meet(addresses: list[str], place: int, stop: StopRequest) -> None:
    """Returns when all have come. The chief's address is the first."""
    waits = _call(addresses[0], place) if place else _answer(addresses)
    started, reminder = time.monotonic(), _FIRST_REMINDER
    for missing in waits:
        waited = time.monotonic() - started
        if stop.signal_number:
            raise Interrupted(stop.signal_number)
        if waited > PATIENCE_SECONDS:
            raise RunError(
                f"gave up waiting for {missing} after {waited:.0f} s; start every worker, and "
                "check that each can reach the others' ports"
            )
        if waited > reminder:
            print(f"waiting for {missing}, after {waited:.0f} s", file=sys.stderr)
            reminder *= 2


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def _answer(addresses: list[str]) -> Iterator[str]:
    """It yields whom it waits for."""
    missing = {str(place).encode(): one for place, one in enumerate(addresses) if place}
    with contextlib.ExitStack() as stack:
        callers = []
        with _listening(addresses[0]) as server:
            while missing:
                yield "the worker(s) at " + ", ".join(missing.values())
                with contextlib.suppress(OSError):
                    caller = stack.enter_context(server.accept()[0])
                    caller.settimeout(_FIRST_REMINDER)
                    missing.pop(caller.recv(16), None)
                    callers.append(caller)
        for caller in callers:  # Only now that the port is free again.
            with contextlib.suppress(OSError):
                caller.sendall(_GO)


def _listening(address: str) -> socket.socket:
    """On every interface, as TensorFlow will, since a node's own name may lead to its loopback."""
    is_dual, port = socket.has_dualstack_ipv6(), split_address(address)[1]
    family = socket.AF_INET6 if is_dual else socket.AF_INET
    try:
        server = socket.create_server(("", port), family=family, dualstack_ipv6=is_dual)
    except OSError as error:
        raise RunError(f"cannot listen at {address}: {error}; use another port") from None
    server.settimeout(_PAUSE)
    return server


def _call(chief: str, place: int) -> Iterator[str]:
    while True:
        yield f"the chief at {chief}"
        with (
            contextlib.suppress(OSError),
            socket.create_connection(split_address(chief), _FIRST_REMINDER) as line,
        ):
            line.sendall(str(place).encode())
            line.settimeout(_PAUSE)
            while (reply := _reply(line)) is None:
                yield f"the chief at {chief}, which waits for other workers"
            if reply == _GO:
                return
        time.sleep(_PAUSE)


def _reply(line: socket.socket) -> bytes | None:
    with contextlib.suppress(TimeoutError):
        return line.recv(len(_GO))
    return None
