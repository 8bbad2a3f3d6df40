"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


@contextmanager
def atomic(path: Path, mode: str, *, replace: bool = True) -> Iterator[IO[Any]]:
    """Write a file under a hidden name, and give it its own once it is safely on disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        with draft.open(mode, **text) as file:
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
