"""A folder over HTTP on loopback, with the faults of real servers."""

import re
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

CUT_OFF = -1  # in place of a status: the connection drops in the middle of the answer


@contextmanager
def serve(folder, fault=lambda path: None, ranges=True, range_fault=lambda: None):
    """Gives the URL. `fault` may answer a path with a status, and `range_fault` a range."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            file = folder / unquote(self.path.partition("?")[0]).lstrip("/")
            status = fault(self.path) or (200 if file.is_file() else 404)
            status = (self.headers["Range"] and range_fault()) or status
            data = file.read_bytes() if status == 200 else b""
            asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
            if asked and ranges and status == 200:
                status, data = 206, data[int(asked[1]) : int(asked[2] or len(data)) + 1]
            is_cut_off = status == CUT_OFF
            status, data = (200, file.read_bytes()) if is_cut_off else (status, data)
            self.send_response(status)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            if self.command == "GET":
                with suppress(OSError):  # the client has seen enough
                    self.wfile.write(data[: len(data) // 2] if is_cut_off else data)

        do_HEAD = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
