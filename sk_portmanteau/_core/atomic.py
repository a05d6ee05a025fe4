"""Writing a file so that no reader, and no crash, sees half of it."""

import os
import stat
import uuid
from contextlib import suppress
from pathlib import Path


def copy_owner(source: Path, target: Path) -> None:
    """Give ``target`` the owner and the group of ``source``, as far as the system allows."""
    if not hasattr(os, "chown"):
        return
    status = source.stat()
    for owner in (-1, status.st_uid):  # any member may give the group, and only root the owner
        with suppress(OSError):
            os.chown(target, owner, status.st_gid, follow_symlinks=False)


def write_whole(path: Path, content: str | bytes, draft_name: str | None = None) -> None:
    """Replace a file in one step, keeping its mode and owner.

    A writer that holds a lock may fix ``draft_name``, so that killed runs leave one draft at most.
    """
    if isinstance(content, str):
        content = content.encode(errors="replace")
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(draft_name or f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            copy_owner(path, draft)
            draft.chmod(stat.S_IMODE(path.stat().st_mode))
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
