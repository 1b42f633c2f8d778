"""Writing a file so that neither a crash, a full disk nor a second writer loses what it holds."""

import errno
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform == "win32":
    from msvcrt import LK_NBLCK, locking

    def _lock(descriptor: int) -> None:
        locking(descriptor, LK_NBLCK, 1)
else:
    from fcntl import LOCK_EX, LOCK_NB, lockf

    def _lock(descriptor: int) -> None:
        # Unlike flock, this is not inherited by workers, which may outlive a killed run.
        lockf(descriptor, LOCK_EX | LOCK_NB)


# Reading takes about ten times a file's size in memory.
MAX_BYTES = 250_000_000


class Lock:
    """Keeps other processes from a file until it is dropped. The system frees a dead process's."""

    def __init__(self, path: Path) -> None:
        # The file itself cannot carry the lock, because it gets replaced.
        self.path, self.pid = Path(f"{path}.lock"), None
        while self.pid is None:
            with _explained(path):
                if path.exists():
                    path.open("ab").close()  # Write protection is found before anything is paid.
                self.file = self.path.open("ab")
            try:
                _lock(self.file.fileno())
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    self.file.close()
                    raise second_writer(path) from None
                # Some network drives have no locks, which is no reason to keep no journal.
            # The last holder may have removed the file between our opening and locking it.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self.file.fileno()), self.path.stat()):
                    self.pid = os.getpid()

    def __del__(self) -> None:
        if self.pid == os.getpid():
            if sys.platform == "win32":
                self.file.close()
            with suppress(OSError):
                self.path.unlink()
            self.file.close()


def second_writer(path: Path) -> RuntimeError:
    """Return the error for a journal that is in use."""
    return RuntimeError(
        f"Another run is writing the journal {path}. Let it end, or give each run its own file."
    )


def stamp(path: Path) -> tuple[int, int]:
    """Return a file's size and time, which tell whether it has changed; zeros if it is missing."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return 0, 0
    return status.st_size, status.st_mtime_ns


def require_size(path: Path, size: int) -> None:
    """Refuse a journal that is too large to read."""
    if size > MAX_BYTES:
        raise ValueError(
            f"The journal {path} is over the size limit of {MAX_BYTES // 10**6} MB. Delete rows, "
            "or use a checkpoint, which suits many cheap evaluations better."
        )


def append(path: Path, data: bytes, sync: bool) -> None:
    """Add all of the data or none. It then survives the process, and with `sync` the machine."""
    with _explained(path), path.open("ab", buffering=0) as file:
        size = file.tell()
        require_size(path, size + len(data))
        try:
            while data:
                data = data[file.write(data) :]
            if sync:
                os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise


def replace(path: Path, data: bytes) -> None:
    """Replace the file at once: a reader, or a crash, sees all of the old or all of the new."""
    require_size(path, len(data))
    temporary = Path(f"{path}.tmp")
    try:
        with _explained(path):
            with temporary.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, temporary)
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Free some disk space; what the file held is intact"
        if isinstance(error, PermissionError):
            remedy = "Close it in your spreadsheet program, or check its permissions"
        elif isinstance(error, FileNotFoundError):
            remedy = "Create its folder"
        message = f"Cannot write the journal {path}: {error.strerror}. {remedy}."
        raise OSError(error.errno, message) from error
