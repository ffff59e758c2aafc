"""Tags text over HTTP, with each night's model: python examples/serve.py topics/model.dnmf 8000

Then: curl --data-binary "Rain is due tonight." http://127.0.0.1:8000
"""

import json
import os
import sys
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import dnmf

path, port = sys.argv[1], int(sys.argv[2])
MOST_BYTES = 1_000_000


@lru_cache(maxsize=1)
def tagger_of(written):
    """The job replaces the file in one step, so a new time always means a whole new model."""
    return dnmf.load_model(path)


class Tagging(BaseHTTPRequestHandler):
    def do_POST(self):
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or int(length) > MOST_BYTES:
            return self.send_error(400, f"Send a text of at most {MOST_BYTES} bytes.")
        text = self.rfile.read(int(length)).decode(errors="replace")
        tags = tagger_of(os.stat(path).st_mtime_ns).tag(text)
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(tags).encode())


with ThreadingHTTPServer(("127.0.0.1", port), Tagging) as server:
    print(f"Serving at http://127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
