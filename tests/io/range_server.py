"""A server for the tests, on a free port of this machine, which it prints."""

import http.server
import re
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit


class Handler(http.server.BaseHTTPRequestHandler):
    """Serves the working folder as a web server or as S3, and logs the bytes that it sends.

    Below /whole it ignores ranges, and below /secret it wants a token and a password.
    """

    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        address = urlsplit(self.path)
        area, _, name = unquote(address.path).strip("/").partition("/")
        if area == "secret" and not (address.query == "token=a//b" and self.headers["Authorization"]):
            return self.answer(403)
        if area == "bucket" and not name:
            prefix = parse_qs(address.query).get("prefix", [""])[0]
            listed = "".join(
                f"<CommonPrefixes><Prefix>{prefix}{entry.name}/</Prefix></CommonPrefixes>"
                if entry.is_dir()
                else f"<Contents><Key>{prefix}{entry.name}</Key>"
                f"<Size>{entry.stat().st_size}</Size></Contents>"
                for entry in (Path(prefix).iterdir() if Path(prefix).is_dir() else ())
            )
            return self.answer(
                200, f"<ListBucketResult><Prefix>{prefix}</Prefix>{listed}</ListBucketResult>".encode()
            )
        if not Path(name).is_file():
            return self.answer(404)
        content = Path(name).read_bytes()
        if area == "whole" or not (span := re.match(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")):
            return self.answer(200, content)
        start, stop = int(span[1]), min(int(span[2]) + 1, len(content))
        return self.answer(206, content[start:stop], f"bytes {start}-{stop - 1}/{len(content)}")

    def answer(self, status, content=b"", span=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        if span:
            self.send_header("Content-Range", span)
        self.end_headers()
        if self.command == "GET":
            with Path(".sent").open("a") as log:
                print(len(content), file=log)
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass


if __name__ == "__main__":
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
