"""Connection to a Dask cluster, and detection of a lost connection."""

import concurrent.futures
import contextlib
from typing import Any

lazy from distributed.client import ClosedClientError

from ..errors import InferenceError, InputError

POLL_SECONDS = 1
_CONNECT_SECONDS = 10
# Engines and their results outlive any call, so clients created for them stay open and are shared, by address.
_clients: dict[str, Any] = {}


def connect(dask: Any) -> Any:
    """Return a running client for `dask`, which is a client, a cluster or a scheduler address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('Running on Dask needs the extra: pip install ".[dask]" in a clone of SBMI.') from None
    if isinstance(dask, Client):
        if dask.asynchronous or dask.status != "running":
            raise InputError("The Dask client is closed or asynchronous. Pass a running, synchronous Client.")
        return dask
    address = getattr(dask, "scheduler_address", dask)
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            f"`dask` must be a Client or a scheduler's address such as tcp://HOST:8786; got {dask!r:.100}."
        )
    if address not in _clients or _clients[address].status != "running":
        try:
            _clients[address] = Client(dask, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}: {error}. Check the address, and that it is running."
            ) from None
    return _clients[address]


def check_connection(client: Any) -> None:
    """Raise `ConnectionError` if `client` has no scheduler. It would still accept tasks, and wait indefinitely."""
    if client.status != "running":
        raise ConnectionError("the client has no scheduler")


def get_connection_errors() -> tuple[type[BaseException], ...]:
    """Return the exception types of a client that is closed or has lost its scheduler, which cancels its futures."""
    return concurrent.futures.CancelledError, ClosedClientError, OSError


def gather(client: Any, futures: list[Any]) -> list[Any]:
    """Return the results of `futures`, checking the connection while waiting."""
    for future in futures:
        while not future.done():
            check_connection(client)
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=POLL_SECONDS)
    return client.gather(futures)  # type: ignore[no-any-return]


def make_cluster_error(error: BaseException) -> InferenceError:
    return InferenceError(f"The Dask cluster did not complete its tasks ({type(error).__name__}). See its logs.")
