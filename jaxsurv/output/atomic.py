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
    """Write a file under a hidden name, and give it its own once it is safely on disk."""
    if replace and path.exists():
        if not path.is_file():  # a folder or a device
            raise OSError(errno.EINVAL, "Not a regular file", str(path))
        path = path.resolve()  # a link stays a link
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        with draft.open(mode, **text) as file:
            if replace:
                with suppress(OSError):  # a private file stays private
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
        if error.filename == str(draft):  # a name that means nothing to the user
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)
