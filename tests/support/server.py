"""A real HTTP server on loopback that serves files and misbehaves on request."""

import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Reply:
    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    cut_at: int | None = None
    delay: float = 0


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.ranges.append(self.headers.get("Range"))
        faults, files = self.server.faults, self.server.files
        reply = faults.pop(0) if faults else Reply(files[self.path]) if self.path in files else Reply(b"no", 404)
        time.sleep(reply.delay)
        with suppress(ConnectionError):  # The client may have given up.
            self.send_response(reply.status)
            for name, value in {"Content-Length": len(reply.body), **reply.headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(reply.body[: reply.cut_at])

    def log_message(self, *args):
        pass


@contextmanager
def serve(files):
    """Serve `files` by exact path and query. Replies put in ``faults`` are sent first."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.faults, server.requests, server.ranges = dict(files), [], [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
