"""Writing a file so that a failure leaves the earlier one as it was, and nothing beside it."""

import errno
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path`, or of what it links to, once complete.

    It gets the permissions of the file that it replaces, and until then is the owner's alone.
    """
    final = Path(os.path.realpath(path))
    partial, exists = final.parent / f".{secrets.token_hex(8)}.partial", os.path.lexists(final)
    if exists and not final.is_file():
        raise OSError(errno.EINVAL, "It is not a regular file")
    mode = 0o600 if exists else 0o666  # which the umask narrows

    def create(name: str, flags: int) -> int:
        with suppress(OSError):
            return _unnamed(partial, mode)
        return os.open(name, flags, mode)

    try:
        with open(partial, "xb", opener=create) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if not partial.exists():
                _name(file.fileno(), partial)
        if exists:
            _copy_permissions(final, partial)
        os.replace(partial, final)
    finally:
        with suppress(OSError):
            partial.unlink()


def _unnamed(partial: Path, mode: int) -> int:
    """Open a file that vanishes even if the process is killed, where it can later be named."""
    if sys.platform != "linux":
        raise OSError
    flags = os.O_TMPFILE | os.O_WRONLY
    with open(os.open(partial.parent, flags, mode), "wb") as trial:
        _name(trial.fileno(), partial)
    partial.unlink()
    return os.open(partial.parent, flags, mode)


def _name(descriptor: int, path: Path) -> None:
    # Any src_dir_fd makes Python call linkat, which alone can follow the link in /proc.
    os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the owner, group, mode and access list of `old`, as far as this user may."""
    with suppress(FileNotFoundError):
        before = old.stat()
        for owner in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(AttributeError, OSError):  # Windows has no owners
                os.chown(new, *owner)
        with suppress(OSError):  # nor do some file systems have modes
            if sys.platform == "linux":
                with suppress(OSError):  # a list that the folder handed down
                    os.removexattr(new, "system.posix_acl_access")
            shutil.copystat(old, new)
            os.utime(new)
            if new.stat().st_gid != before.st_gid:  # another group must not gain by the change
                new.chmod(stat.S_IMODE(before.st_mode) & ~stat.S_IRWXG)
