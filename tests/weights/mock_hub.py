"""The part of the Hugging Face hub's protocol that downloads use, on loopback."""

import hashlib
import http.server
import threading


class MockHub(http.server.ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.models = {}  # by name and revision, the files
        self.refusals = {}  # by name, the status and the hub's error code
        self.requests = []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def publish(self, name, folder):
        """Returns the new revision."""
        files = {path.name: path.read_bytes() for path in folder.iterdir()}
        revision = hashlib.sha1(repr(sorted(files.items())).encode()).hexdigest()
        self.models[name, "main"] = self.models[name, revision] = revision, files
        return revision

    def stop(self):
        self.shutdown()
        self.server_close()


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        name, _, rest = self.path[1:].partition("/resolve/")
        asked, _, file = rest.partition("/")
        self.server.requests.append((name, file))
        status, code, body, headers = 200, None, b"", {}
        if name in self.server.refusals:
            status, code = self.server.refusals[name]
        elif (name, asked) not in self.server.models:
            status, code = 401, "RepoNotFound"  # unknown and private look alike
        else:
            headers["X-Repo-Commit"], files = self.server.models[name, asked]
            body = files.get(file, b"")
            status, code = (200, None) if file in files else (404, "EntryNotFound")
        headers |= {"ETag": hashlib.sha256(body).hexdigest(), "Content-Length": len(body)}
        self.send_response(status)
        for key, value in (headers | ({"X-Error-Code": code} if code else {})).items():
            self.send_header(key, str(value))
        self.end_headers()
        return body

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_):
        pass
