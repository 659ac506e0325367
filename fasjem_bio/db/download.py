"""Fetch a file, or fail in a way that cannot be taken for an empty one.

urllib3 retries a request. Neither it nor pooch can go on after a break, which IntAct's gigabytes need, so that is here.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from typing import IO
from urllib.parse import parse_qsl, urlencode, urlsplit

import requests
from pooch import file_hash
from requests.adapters import HTTPAdapter, Retry
from tqdm import tqdm

from .._version import __version__
from ..io.archives import MAX_UNPACKED_BYTES

ATTEMPTS, LONGEST_WAIT = 4, 60
#: Seconds to connect, and seconds of silence while reading.
TIMEOUT = (10.0, 60.0)
UNVERIFIED = "the server's certificate could not be verified"
_RETRY = Retry(
    ATTEMPTS - 1,
    other=0,
    backoff_factor=0.5,
    status_forcelist=(408, 425, 429, 500, 502, 503, 504),
    raise_on_status=False,
    retry_after_max=LONGEST_WAIT,
)


class DownloadError(ConnectionError):
    """A database could not be fetched. Nothing was cached."""


def download(url: str, target: Path) -> dict[str, str]:
    """Save the body of a successful reply, and give its ``sha256`` and, if known, the day it was ``modified``."""
    with requests.Session() as session, target.open("wb") as file:
        for scheme in ("http://", "https://"):
            session.mount(scheme, HTTPAdapter(max_retries=_RETRY))
        session.headers["User-Agent"] = f"fasjem-bio/{__version__}"
        if (name := Path(urlsplit(url).path).name).endswith((".zip", ".gz", ".h5ad")):
            session.headers["Accept-Encoding"] = "identity"
        try:
            modified = _transfer(partial(session.get, url, stream=True, timeout=TIMEOUT), file, name)
        except requests.RequestException as error:  # Its text would repeat the address, with any key in it.
            raise DownloadError(
                UNVERIFIED if isinstance(error, requests.exceptions.SSLError) else "no connection"
            ) from None
    identity = {"sha256": file_hash(str(target))}
    with suppress(ValueError):
        identity["modified"] = parsedate_to_datetime(modified).date().isoformat()
    return identity


def without_secrets(url: str) -> str:
    """Remove passwords and keys from an address, for messages and records."""
    parts = urlsplit(url)
    query = [
        (name, "hidden" if any(word in name.lower() for word in ("key", "token", "pass", "secret", "sig")) else value)
        for name, value in parse_qsl(parts.query)
    ]
    return parts._replace(netloc=parts.netloc.rpartition("@")[2], query=urlencode(query, safe=",")).geturl()


def _transfer(get: Callable[..., requests.Response], file: IO[bytes], name: str) -> str:
    """After a break, ask for the rest of the same version. Gives the time of its last change."""
    version = modified = ""
    for _ in range(ATTEMPTS):
        start = file.tell() if version else 0
        with get(headers={"Range": f"bytes={start}-", "If-Range": version} if start else {}) as reply:
            if reply.status_code == 200:
                version, modified = _version(reply), reply.headers.get("Last-Modified", "")
                file.truncate(file.seek(0))
            elif not start or reply.status_code not in (206, 416):
                raise DownloadError(f"HTTP {reply.status_code}")
            elif _version(reply) != version or not reply.headers.get("Content-Range", "").startswith(f"bytes {start}-"):
                version = ""  # Not every server heeds If-Range.
                continue
            with suppress(requests.RequestException):
                _save(reply, file, name)
                return modified
    raise DownloadError("the reply was cut off")


def _version(reply: requests.Response) -> str:
    """Give what identifies the bytes of a file, or nothing if they were packed for the journey."""
    tag = reply.headers.get("ETag", "W/")
    known = reply.headers.get("Last-Modified", "") if tag.startswith("W/") else tag
    return "" if "Content-Encoding" in reply.headers else known


def _save(reply: requests.Response, file: IO[bytes], name: str) -> None:
    size = reply.raw.length_remaining
    with tqdm(desc=name, total=size, unit="B", unit_scale=True, delay=(size or 0) < 10**7, leave=False) as bar:
        for block in reply.iter_content(1 << 18):
            bar.update(file.write(block))
            if file.tell() > MAX_UNPACKED_BYTES:
                raise DownloadError(f"the reply is past the size limit of {MAX_UNPACKED_BYTES // 10**9} GB")
