"""Write a file whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any


@contextmanager
def atomic(path: Path, mode: str, *, replace: bool = True) -> Iterator[IO[Any]]:
    """Open a hidden file for writing, and rename it to `path` once it is safely on disk.

    With ``replace=False``, a file that is already at `path` stays, and the new one is discarded.
    """
    if replace and path.exists():
        if not path.is_file():  # a folder or a device
            raise OSError(errno.EINVAL, "Not a regular file", str(path))
        path = path.resolve()  # write to the target of a link, and keep the link
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        with draft.open(mode, **text) as file:
            with suppress(OSError):  # the new file gets the permissions of any old one
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if replace:
            draft.replace(path)
        else:
            try:
                os.link(draft, path)
            except OSError:  # another run came first, or the file system has no links
                if not path.exists():
                    draft.replace(path)
    except OSError as error:
        if error.filename == str(draft):  # the user knows the file only by its final name
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)
