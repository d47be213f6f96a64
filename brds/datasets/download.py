"""Fetching a file whose checksum is known."""

import hashlib
import http.client
import time
import urllib.error
import urllib.request
from pathlib import Path
from typing import NamedTuple

import filelock

from brds.support import files, progress
from brds.support.errors import BrdsError, first_line

_TIMEOUT_SECONDS = 60
_PAUSES = 1, 4  # Seconds, before each further try.
_BLOCK = 2**18
_MAX_BYTES = 2**30
_BUSY = 408, 429


class Download(NamedTuple):
    url: str
    sha256: str


def _content(url: str, name: str) -> bytes:
    blocks: list[bytes] = []
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        size = int(response.headers.get("Content-Length") or 0)
        with progress.bar(f"Fetching {name}"[:21], max(1, -(-size // _BLOCK))) as bar:
            while (block := response.read(_BLOCK)) and len(blocks) * _BLOCK < _MAX_BYTES:
                blocks.append(block)
                bar.update(bar.n < bar.total)
    return b"".join(blocks)


def _may_pass(error: Exception) -> bool:
    """With no network, or no such file, another try would only delay the message."""
    if isinstance(error, urllib.error.HTTPError):
        return error.code >= 500 or error.code in _BUSY
    cause = error.reason if isinstance(error, urllib.error.URLError) else error
    return isinstance(cause, TimeoutError | ConnectionResetError | http.client.HTTPException)


def _checked_content(download: Download, name: str, ways_out: str) -> bytes:
    for pause in (*_PAUSES, None):
        try:
            content = _content(download.url, name)
            if hashlib.sha256(content).hexdigest() == download.sha256:
                return content
        except (OSError, http.client.HTTPException) as error:
            if pause is None or not _may_pass(error):
                cause = first_line(getattr(error, "reason", None) or error, 60)
                raise BrdsError(f"cannot download {download.url} ({cause}); {ways_out}") from error
        time.sleep(pause or 0)
    raise BrdsError(
        f"{download.url} fails its checksum, so it was cut off or altered; try again, or {ways_out}"
    )


def fetch(download: Download, folder: Path, ways_out: str) -> Path:
    """Only a file that passes its checksum is kept. `ways_out` ends any error."""
    path = folder / download.url.rsplit("/", 1)[1]

    def is_there() -> bool:
        return path.exists() and hashlib.sha256(path.read_bytes()).hexdigest() == download.sha256

    if not is_there():
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder / ".lock"):  # Runs of one ablation start together.
            if not is_there():
                files.write_bytes(path, _checked_content(download, path.name, ways_out))
    return path
