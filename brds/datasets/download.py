"""Fetching a file whose checksum is known."""

import hashlib
import http.client
import urllib.request
from pathlib import Path
from typing import NamedTuple

from brds.support import files, progress
from brds.support.errors import BrdsError, first_line

_TIMEOUT_SECONDS = 10
_BLOCK = 2**18
_MAX_BYTES = 2**30


class Download(NamedTuple):
    url: str
    sha256: str


def fetch(download: Download, folder: Path, ways_out: str) -> Path:
    """Only a file that passes its checksum is kept. `ways_out` ends any error."""
    path = folder / download.url.rsplit("/", 1)[1]
    if path.exists() and hashlib.sha256(path.read_bytes()).hexdigest() == download.sha256:
        return path
    blocks: list[bytes] = []
    try:
        with urllib.request.urlopen(download.url, timeout=_TIMEOUT_SECONDS) as response:
            size = int(response.headers.get("Content-Length") or 0)
            with progress.bar(f"Fetching {path.name}"[:21], max(1, -(-size // _BLOCK))) as bar:
                while (block := response.read(_BLOCK)) and len(blocks) * _BLOCK < _MAX_BYTES:
                    blocks.append(block)
                    bar.update(bar.n < bar.total)
    except (OSError, http.client.HTTPException) as error:
        cause = first_line(getattr(error, "reason", None) or error, 60)
        raise BrdsError(f"cannot download {download.url} ({cause}); {ways_out}") from error
    content = b"".join(blocks)
    if hashlib.sha256(content).hexdigest() != download.sha256:
        raise BrdsError(
            f"{download.url} fails its checksum, so it was cut off or altered; "
            f"try again, or {ways_out}"
        )
    files.write_bytes(path, content)
    return path
