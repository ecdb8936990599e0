"""What a Dask cluster needs beyond any other executor. Dask is optional, so is imported late."""

from contextlib import suppress
from typing import Any

from torchrel.runtime.workers.parcels import Parcel, deposit


def client_of(executor: Any) -> Any:
    """The Dask client behind an executor, or None."""
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "register_plugin") else None


def check_connection(client: Any) -> None:
    if client is not None and client.status != "running":
        raise ConnectionError(
            "The connection to the Dask scheduler was lost. Start it again, and run the same "
            "command: a run with a journal, or a sweep, goes on from where it stopped."
        )


def send_once(client: Any, parcel: Parcel) -> None:
    """Leave a parcel with each worker, and with any that joins later. Tasks then only name it."""
    from distributed import WorkerPlugin

    token = parcel.token
    packed = parcel.packed

    class Delivery(WorkerPlugin):  # type: ignore[misc]
        def setup(self, worker: Any) -> None:
            deposit(token, packed)

        def teardown(self, worker: Any) -> None:
            deposit(token, None)

    client.register_plugin(Delivery(), name=token)
    parcel.sent = True


def withdraw(client: Any, parcel: Parcel) -> None:
    if client.status == "running":
        with suppress(OSError, ValueError):
            client.unregister_worker_plugin(parcel.token)
