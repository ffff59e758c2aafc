"""Paths and URLs, each taken literally."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from dnmf._errors import InputError
from dnmf._store.credentials import redact

REQUESTS_AT_ONCE = 32  # of small ones, whose time is the wait for a server

Options = Mapping[str, Any] | None

_URL = re.compile(r"(?!file:)[a-z][a-z0-9+.-]*(://|::.*://)", re.IGNORECASE)
_FILE_URL = re.compile(r"file:(//(?P<host>[^/]*))?(?P<path>/.*|$)", re.IGNORECASE | re.DOTALL)
_DRIVE = re.compile(r"/[A-Za-z]:")
_SYSTEM_FILE = re.compile(
    r"\.DS_Store|\._.*|\.Spotlight-V100|\.fseventsd|\.TemporaryItems|\.Trash(es|-\d+)?"
    r"|Thumbs\.db|desktop\.ini|\$RECYCLE\.BIN|System Volume Information"
    r"|lost\+found|\.directory|\.snapshots?|\.nfs[0-9a-f]+|\.ipynb_checkpoints",
    re.IGNORECASE,
)


def is_system_file(name: str) -> bool:
    """Whether a file is what a file system or a file browser leaves in any folder."""
    return bool(_SYSTEM_FILE.fullmatch(name))


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def local_path(path: str) -> Path:
    """The absolute path, since a worker has another working directory."""
    return Path(os.path.abspath(os.path.expanduser(path_of_file_url(path, os.name == "nt"))))


def path_of_file_url(url: str, is_windows: bool) -> str:
    if not (found := _FILE_URL.fullmatch(url)):
        return url
    host = found["host"] or "localhost"
    path = unquote(found["path"])
    if host.lower() == "localhost":
        return path[1:] if is_windows and _DRIVE.match(path) else path
    if host in (".", "..", "~") or (is_windows and host.endswith(":")):
        return host + path
    if is_windows:
        return f"//{host}{path}"
    raise InputError(
        f"{redact(url)} names the host {host!r}. Write file:/// before an absolute path."
    )


def filesystem(
    url: str, options: Options, *, retries_itself: bool = False, **more: Any
) -> tuple[Any, str]:
    """The file system, with nothing that it remembers of earlier listings, and the path in it.

    Callers retry their requests, so the S3 client does not, unless it `retries_itself`.
    """
    import fsspec  # which a tagger of a local file would wait for

    if not is_url(url):
        return fsspec.filesystem("file"), str(local_path(url))
    if "?versionId=" in url:  # s3fs would cut every key short there
        raise ValueError("a path cannot hold a versionId")
    # fsspec chains file systems at "::", which in the last one's path is only text.
    chain, scheme, last = url.rpartition("://")
    head, colons, tail = last.partition("::") if "]" not in last.split("/")[0] else (last, "", "")
    if colons:  # a stand-in keeps a slash before it from being stripped
        head += "_"
    settings = {**more, **(options or {})}
    config = (
        settings.get("config_kwargs") or fsspec.config.conf.get("s3", {}).get("config_kwargs") or {}
    )
    is_single_attempt = chain in ("s3", "s3a") and not retries_itself and "retries" not in config
    if is_single_attempt:
        config = {"max_pool_connections": REQUESTS_AT_ONCE, **config}
        settings["config_kwargs"] = {**config, "retries": {"total_max_attempts": 1}}
    if chain in ("s3", "s3a") and settings.get("asynchronous"):
        settings.setdefault("max_concurrency", 1)  # or s3fs asks for each chunk's size first
    system, path = fsspec.core.url_to_fs(chain + scheme + head, **settings)
    if is_single_attempt:
        system.retries = 1  # s3fs has a loop of its own around botocore's
    system.invalidate_cache()
    return system, path[:-1] + colons + tail if colons else path
