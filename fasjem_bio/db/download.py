"""Fetch a file, or fail in a way that cannot be taken for an empty one."""

from __future__ import annotations

import time
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

import requests
from tqdm import tqdm

from .._version import __version__
from ..core.messages import logger
from ..files.archives import MAX_UNPACKED_BYTES

ATTEMPTS = 4
FIRST_WAIT = 0.5
LONGEST_WAIT = 120
#: Seconds to connect, and seconds of silence while reading.
TIMEOUT = (10.0, 60.0)
_WORTH_RETRYING = (408, 425, 429, 500, 502, 503, 504)


class DownloadError(ConnectionError):
    """A database could not be fetched. Nothing was cached."""


def download(url: str, target: Path, *, progress: bool = True) -> None:
    """Save the body of a successful reply, retrying with back-off."""
    for attempt in range(1, ATTEMPTS + 1):
        wait = FIRST_WAIT * 2 ** (attempt - 1)
        try:
            headers = {"User-Agent": f"fasjem-bio/{__version__}"}
            with requests.get(url, stream=True, timeout=TIMEOUT, headers=headers) as reply:
                if reply.status_code == 200:
                    _save(reply, target, progress)
                    return
                problem, hopeless = f"HTTP {reply.status_code}", reply.status_code not in _WORTH_RETRYING
                wait = max(wait, _retry_after(reply.headers.get("Retry-After", "")))
        except requests.RequestException as error:
            # Only the kind of error is kept, since its text would repeat the address with any key in it.
            problem, hopeless = _describe(error), isinstance(error, requests.exceptions.SSLError | ValueError)
        if wait > LONGEST_WAIT:
            problem, hopeless = f"{problem}; the server asks to wait {wait:.0f} seconds", True
        if hopeless or attempt == ATTEMPTS:
            raise DownloadError(problem)
        logger.info("%s from %s; trying again in %g s", problem, without_secrets(url), wait)
        time.sleep(wait)


def without_secrets(url: str) -> str:
    """Remove passwords and keys from an address, for messages and records."""
    parts = urlsplit(url)
    query = [
        (name, "hidden" if any(word in name.lower() for word in ("key", "token", "pass", "secret", "sig")) else value)
        for name, value in parse_qsl(parts.query)
    ]
    return parts._replace(netloc=parts.netloc.rpartition("@")[2], query=urlencode(query, safe=",")).geturl()


def _save(reply: requests.Response, target: Path, progress: bool) -> None:
    declared = reply.headers.get("Content-Length", "")
    size = int(declared) if declared.isdecimal() and "Content-Encoding" not in reply.headers else None
    bar = tqdm(desc=target.name, total=size, unit="B", unit_scale=True, delay=1, leave=False, disable=not progress)
    with target.open("wb") as file, bar:
        for block in reply.iter_content(1 << 18):
            bar.update(file.write(block))
            if file.tell() > MAX_UNPACKED_BYTES:
                raise DownloadError(f"the reply is past the size limit of {MAX_UNPACKED_BYTES // 10**9} GB")
        if size is not None and file.tell() != size:
            raise requests.exceptions.ChunkedEncodingError


def _describe(error: requests.RequestException) -> str:
    kinds = {
        requests.exceptions.SSLError: "the server's certificate could not be verified",
        requests.Timeout: "timed out",
        requests.exceptions.ChunkedEncodingError: "the reply was cut off",
        requests.ConnectionError: "no connection",
    }
    return next((text for kind, text in kinds.items() if isinstance(error, kind)), type(error).__name__)


def _retry_after(value: str) -> float:
    """Read seconds or a date."""
    if value.strip().isdecimal():
        return float(value)
    try:
        return (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds()
    except (TypeError, ValueError):
        return 0.0
