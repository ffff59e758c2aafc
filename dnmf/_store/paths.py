"""Paths and URLs, each taken literally, and printed without credentials."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import fsspec

from dnmf._errors import InputError

Options = Mapping[str, Any] | None

_URL = re.compile(r"(?!file:)[a-z][a-z0-9+.-]*(://|::.*://)", re.IGNORECASE)
_FILE_URL = re.compile(r"file:(//(?P<host>[^/]*))?(?P<path>/.*|$)", re.IGNORECASE | re.DOTALL)
_DRIVE = re.compile(r"/[A-Za-z]:")
_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|password|credential|auth", re.IGNORECASE)
_SYSTEM_FILE = re.compile(
    r"\.DS_Store|\._.*|\.Spotlight-V100|\.fseventsd|\.TemporaryItems|\.Trash(es|-\d+)?"
    r"|Thumbs\.db|desktop\.ini|\$RECYCLE\.BIN|System Volume Information"
    r"|lost\+found|\.directory|\.snapshots?|\.nfs[0-9a-f]+|\.ipynb_checkpoints",
    re.IGNORECASE,
)


def is_system_file(name: str) -> bool:
    """What a file system or a file browser leaves in any folder."""
    return bool(_SYSTEM_FILE.fullmatch(name))


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def local_path(path: str) -> Path:
    """Absolute, since a worker has another working directory."""
    return Path(os.path.abspath(os.path.expanduser(path_of_file_url(path, os.name == "nt"))))


def path_of_file_url(url: str, is_windows: bool) -> str:
    if not (found := _FILE_URL.fullmatch(url)):
        return url
    host, path = found["host"] or "localhost", unquote(found["path"])
    if host.lower() == "localhost":
        return path[1:] if is_windows and _DRIVE.match(path) else path
    if host in (".", "..", "~") or (is_windows and host.endswith(":")):
        return host + path
    if is_windows:
        return f"//{host}{path}"
    raise InputError(
        f"{redact(url)} names the host {host!r}. Write file:/// before an absolute path."
    )


def filesystem(url: str, options: Options, **more: Any) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system, with nothing that it remembers of earlier listings, and the path in it."""
    if not is_url(url):
        return fsspec.filesystem("file"), str(local_path(url))
    if "?versionId=" in url:  # s3fs would cut every key short there
        raise ValueError("a path cannot hold a versionId")
    # fsspec chains file systems at "::", which in the last one's path is only text.
    chain, scheme, last = url.rpartition("://")
    head, colons, tail = last.partition("::") if "]" not in last.split("/")[0] else (last, "", "")
    if colons:  # a stand-in keeps a slash before it from being stripped
        head += "_"
    system, path = fsspec.core.url_to_fs(chain + scheme + head, **{**more, **(options or {})})
    system.invalidate_cache()
    return system, path[:-1] + colons + tail if colons else path


def redact(text: str, options: Options = None) -> str:
    """`text` without the credentials of any URL in it, of `options` or of the environment."""
    ambient = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    for secret in _secrets({**ambient, **(options or {})}):
        text = text.replace(secret, "***")
    return _URL_SECRETS.sub("", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) >= 4 and _SECRET_NAME.search(name):
            yield value
