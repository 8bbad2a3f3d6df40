"""The output folder: whose it is, and the chunks finished so far.

Every file appears whole or not at all, and a chunk's content follows from its name. So a run may be
killed at any time, and several runs of one config may share a folder without a lock.
"""

import hashlib
import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurv.output.atomic import atomic
from jaxsurv.study.chunks import Fits, join
from jaxsurv.study.config import key_name
from jaxsurv.study.identity import CODE, code_difference
from jaxsurv.study.plan import Series
from jaxsurv.version import VERSION

FORMAT = 2  # of the manifest; format 1 had a single digest of a user's code
CHUNK_FORMAT = 1
MANIFEST = "study.json"


class Folder:
    """The folder of the study that has this `identity`. Any other folder is refused untouched."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self.path = path
        identity = json.loads(json.dumps(identity))
        if path.exists() and not path.is_dir():
            raise ValueError(f"the output folder {path} is a file")
        path.mkdir(parents=True, exist_ok=True)
        if all(entry.name.startswith(".") for entry in path.iterdir()):
            with atomic(path / MANIFEST, "w", replace=False) as file:
                json.dump({"format": FORMAT, "jaxsurv": VERSION, "study": identity}, file, indent=1)
        manifest = self._manifest()
        self._version = manifest.get("jaxsurv")
        self.begun_in_format_1 = manifest["format"] == 1 or "begun as" in manifest
        if difference := _difference(manifest["study"], identity, []):
            raise self._refusal(f"belongs to another config: {difference}")
        self._identity = json.dumps(manifest.get("begun as", manifest["study"]), sort_keys=True)
        if manifest["format"] == 1 and manifest["study"] != identity:
            # From now on the fuller digests guard the folder. Its chunks keep their names.
            changes = {"format": FORMAT, "study": identity, "begun as": manifest["study"]}
            with atomic(path / MANIFEST, "w") as file:
                json.dump(manifest | changes, file, indent=1)

    def check_version(self) -> None:
        """Refuse to add to the results of another version, which may compute other numbers."""
        if self._version != VERSION:
            raise self._refusal(f"was begun by jaxsurv {self._version}, and this is {VERSION}")

    def missing(self, series: Series, replicates: int) -> list[range]:
        """The runs of replicates that no sound chunk holds."""
        gaps, reached = [], 0
        for numbers, _ in self._chunks(series, replicates):
            gaps.append(range(reached, numbers.start))
            reached = numbers.stop
        return [gap for gap in [*gaps, range(reached, replicates)] if gap]

    def save(self, series: Series, numbers: range, fits: Fits) -> None:
        """Keep a finished chunk."""
        folder = self._place(series)
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{numbers.start:08d}-{numbers.stop:08d}.npz"
        with atomic(path, "wb") as file:
            np.savez(file, format=CHUNK_FORMAT, label=_label(path), **fits._asdict())

    def load(self, series: Series, replicates: int) -> Fits:
        """The first `replicates` fits of a series."""
        parts = [fits for _, fits in self._chunks(series, replicates)]
        if sum(len(part.converged) for part in parts) != replicates:
            raise OSError(f"chunks have vanished from {self._place(series)}")
        return join(parts, series.method)

    def _chunks(self, series: Series, replicates: int) -> Iterator[tuple[range, Fits]]:
        """The sound chunks in order, cut so that no replicate comes twice."""
        reached = 0
        for path in sorted(self._place(series).glob("*.npz")):
            if not (match := re.fullmatch(r"(\d{8})-(\d{8})", path.stem)):
                continue
            first, stop = map(int, match.groups())
            numbers = range(max(first, reached), min(stop, replicates))
            if numbers and (fits := _read(path)):
                rows = slice(numbers.start - first, numbers.stop - first)
                yield numbers, Fits._make([*(array[rows] for array in fits[:-1]), fits.names])
                reached = numbers.stop

    def _place(self, series: Series) -> Path:
        digest = hashlib.sha256(json.dumps([self._identity, series.cell, series.method]).encode())
        words = re.sub(r"[^A-Za-z0-9.=]+", "_", f"{series.cell} {series.method}")[:80]
        return self.path / "chunks" / f"{words}-{digest.hexdigest()[:12]}"

    def _manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
        except FileNotFoundError:
            raise self._refusal("holds files that are not from a study") from None
        except ValueError:
            manifest = None
        if not isinstance(manifest, dict) or not {"format", "study"} <= manifest.keys():
            raise self._refusal(f"has a {MANIFEST} that is damaged, or not from a study")
        if manifest["format"] not in (1, FORMAT):
            raise self._refusal(
                f"has format {manifest['format']!r}, and this version reads 1 and {FORMAT}"
            )
        return manifest

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"the output folder {self.path} {reason}. Choose another folder.")


def _label(path: Path) -> str:
    return f"{path.parent.name}/{path.name}"


def _read(path: Path) -> Fits | None:
    """A chunk, unless it is damaged or belongs elsewhere; it is then computed again."""
    content = io.BytesIO(path.read_bytes())
    with suppress(Exception), np.load(content, allow_pickle=False) as stored:  # any damage
        intact = stored.zip.testzip() is None
        if intact and stored["format"] == CHUNK_FORMAT and stored["label"] == _label(path):
            return Fits._make(stored[name] for name in Fits._fields)
    return None


def _difference(old: Any, new: Any, location: list[str]) -> str | None:
    """The first key at which two identities differ."""
    if location[-1:] == [CODE]:
        reason = code_difference(old, new) if old and new else "has changed"
        return reason and f"the code of {key_name(location[:-1])} {reason}"
    if isinstance(old, dict) and isinstance(new, dict):
        found = (_difference(old.get(key), new.get(key), [*location, key]) for key in new | old)
        return next(filter(None, found), None)
    if old == new:
        return None
    there, here = (
        "unset" if v is None else "set" if isinstance(v, dict) else repr(v) for v in (old, new)
    )
    return f"{key_name(location)} is {there} there and {here} here"
