"""Keeping two benchmarks out of one folder, without shutting out the successor of a killed one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from popbias_gym.benchmarking.folder.file_names import LEASE, LOCK

_LEASE_SECONDS = 10.0


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder in two ways, as far as its file system allows.

    The system's own lock answers at once, and ends with the process, however that ends. But a
    cluster's file system may have none, or one for each node. So the holder also renews a lease,
    which another node takes over once it has watched it go unrenewed for `_LEASE_SECONDS`.
    """
    lock = filelock.FileLock(folder / LOCK, timeout=0, fallback_to_soft=False)
    lease = filelock.SoftFileLease(
        folder / LEASE,
        timeout=1.2 * _LEASE_SECONDS,
        lease_duration=_LEASE_SECONDS,
        heartbeat_interval=_LEASE_SECONDS / 10,
    )
    with ExitStack() as stack:
        for hold in (lock, lease):
            try:
                stack.enter_context(hold)
            except filelock.Timeout:
                raise ValueError(
                    f"another benchmark is running in {folder}; wait for it, or choose another "
                    "folder"
                ) from None
            except (NotImplementedError, OSError):
                pass  # The file system has no such lock.
        yield
