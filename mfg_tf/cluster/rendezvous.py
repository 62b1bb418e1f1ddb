"""A rendezvous over TCP, at which the workers of a run wait until all of them have started.

TensorFlow's own start-up waits for a missing worker in silence and ignores signals, so this barrier
comes before it. The chief, whose rank is 0, listens at the address that TensorFlow will use later.
Every other worker connects and sends its rank. Once all have done so, the chief frees the port and
tells them to go on.
"""

import contextlib
import os
import socket
import sys
import time
from collections.abc import Iterator

from mfg_tf.base.errors import RunError
from mfg_tf.cluster.signals import StopRequest

PATIENCE_SECONDS = 600.0
"""How long a worker waits for the others. A longer wait allows for slower nodes, and wastes more of
an allocation if a worker has died."""
_FIRST_REMINDER = 5.0
"""The seconds before the wait is first reported. It is also the timeout of a worker's greeting."""
_POLL_SECONDS = 0.2
_GO = b"go"
"""The chief's message that all the workers have arrived."""
_MOST_RANK_DIGITS = 16


def bypass_proxy(addresses: list[str]) -> None:
    """Makes gRPC, over which TensorFlow's workers talk, reach `addresses` with no HTTP proxy.

    gRPC obeys `http_proxy` even on the loopback interface. It reads its exceptions from
    `no_grpc_proxy`, and from `no_proxy` only if that is not set, so the user's exceptions are
    carried over.
    """
    earlier = os.environ.get("no_grpc_proxy") or os.environ.get("no_proxy", "")  # noqa: SIM112
    hosts = [*earlier.split(","), *(split_address(address)[0] for address in addresses)]
    os.environ["no_grpc_proxy"] = ",".join(filter(None, dict.fromkeys(hosts)))  # noqa: SIM112


def meet(addresses: list[str], rank: int, stop: StopRequest) -> None:
    """Waits until the workers at all `addresses` have called `meet`.

    The calling worker is at `addresses[rank]`. It says whom it is waiting for at doubling
    intervals, and gives up after `PATIENCE_SECONDS`.
    """
    waits = _wait_for_chief(addresses[0], rank) if rank else _wait_for_workers(addresses)
    started = time.monotonic()
    reminder = _FIRST_REMINDER
    for missing in waits:
        waited = time.monotonic() - started
        stop.raise_if_signalled()
        if waited > PATIENCE_SECONDS:
            raise RunError(
                f"gave up waiting for {missing} after {waited:.0f} s; start every worker, and "
                "check that each can reach the others' ports"
            )
        if waited > reminder:
            print(f"waiting for {missing}, after {waited:.0f} s", file=sys.stderr)
            reminder *= 2


def split_address(address: str) -> tuple[str, int]:
    """Splits `host:port`, in which an IPv6 host is in brackets, into the host and the port."""
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def _wait_for_workers(addresses: list[str]) -> Iterator[str]:
    """The chief's side of the rendezvous. Before each short wait, it yields who is missing."""
    missing = {str(rank).encode(): address for rank, address in enumerate(addresses) if rank}
    with contextlib.ExitStack() as stack:
        connections = []
        with _listen(addresses[0]) as server:
            while missing:
                yield "the worker(s) at " + ", ".join(missing.values())
                with contextlib.suppress(OSError):
                    connection = stack.enter_context(server.accept()[0])
                    connection.settimeout(_FIRST_REMINDER)
                    missing.pop(connection.recv(_MOST_RANK_DIGITS), None)
                    connections.append(connection)
        # The port is closed by now, so no worker's TensorFlow can connect to it by mistake.
        for connection in connections:
            with contextlib.suppress(OSError):
                connection.sendall(_GO)


def _listen(address: str) -> socket.socket:
    """Opens the chief's port on every interface, as TensorFlow will.

    Binding to the host's name would not do, since on the node itself that name may resolve to the
    loopback interface.
    """
    _, port = split_address(address)
    has_dual_stack = socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if has_dual_stack else socket.AF_INET
    try:
        server = socket.create_server(("", port), family=family, dualstack_ipv6=has_dual_stack)
    except OSError as error:
        raise RunError(f"cannot listen at {address}: {error}; use another port") from None
    server.settimeout(_POLL_SECONDS)
    return server


def _wait_for_chief(chief: str, rank: int) -> Iterator[str]:
    """The side of every other worker. Before each short wait, it yields who is missing.

    It connects again whenever the chief is not yet listening, or the connection breaks.
    """
    while True:
        yield f"the chief at {chief}"
        with (
            contextlib.suppress(OSError),
            socket.create_connection(split_address(chief), _FIRST_REMINDER) as connection,
        ):
            connection.sendall(str(rank).encode())
            connection.settimeout(_POLL_SECONDS)
            reply = _reply(connection)
            while reply is None:
                yield f"the chief at {chief}, which waits for other workers"
                reply = _reply(connection)
            if reply == _GO:
                return
        time.sleep(_POLL_SECONDS)


def _reply(connection: socket.socket) -> bytes | None:
    """Reads the chief's reply, or returns None if there has been none within the timeout."""
    with contextlib.suppress(TimeoutError):
        return connection.recv(len(_GO))
    return None
