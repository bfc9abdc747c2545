"""Just enough of the Hub, on loopback, for the real client to push to and load from."""

import base64
import hashlib
import json
import re
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlparse

SHA = "a" * 40


def listing(files, folder, recursive=False):
    prefix, entries = f"{folder}/" if folder else "", {}
    for key in (key for key in files if key.startswith(prefix)):
        first, slash, _ = key.removeprefix(prefix).partition("/")
        if slash:
            entries[prefix + first] = {"type": "directory", "oid": SHA}
        if recursive or not slash:
            entries[key] = {"type": "file", "size": len(files[key]), "oid": hashlib.sha1(files[key]).hexdigest()}
    return [{"path": path, **entry} for path, entry in entries.items()]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        hub, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        hub.requests.append((self.path, self.headers.get("Authorization"), body))
        if "forbidden" in self.path:
            self.reply({"error": "Private storage quota exceeded"}, 403)
        elif match := re.match(r"/api/models/(.+)/branch/(.+)", self.path):
            hub.branches.add(match.groups())
            self.reply({})
        elif self.path == "/api/repos/create":
            request = json.loads(body)
            hub.repos.setdefault(name := f"{request['organization']}/{request['name']}", {})
            hub.private |= {name} if b"private" in body else set()
            self.reply({"url": f"{hub.url}/{request['organization']}/{request['name']}"})
        elif match := re.match(r"/api/\w+/(.+)/paths-info/", self.path):
            paths = json.loads(body)["paths"] if body.startswith(b"{") else parse_qs(body.decode())["paths"]
            self.reply([entry for entry in listing(hub.repos.get(match[1], {}), "", True) if entry["path"] in paths])
        elif "/preupload/" in self.path:
            self.reply(
                {
                    "files": [
                        {"path": x["path"], "uploadMode": "regular", "shouldIgnore": False}
                        for x in json.loads(body)["files"]
                    ]
                }
            )
        elif match := re.match(r"/api/models/(.+)/commit/", self.path):
            files = hub.repos.setdefault(match[1], {})
            for line in map(json.loads, body.splitlines()):
                if line["key"] == "file":
                    files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
                elif line["key"] == "deletedFile":
                    del files[line["value"]["path"]]
            home = f"{hub.url}/{match[1]}"
            self.reply(
                {"commitUrl": f"{home}/commit/{SHA}", "commitOid": SHA, "pullRequestUrl": f"{home}/discussions/1"}
            )
        else:
            self.reply({})

    def do_GET(self):
        path = unquote(urlparse(self.path).path)
        match = re.match(r"(?:/api/models|/api/datasets|/datasets)?/([^/]+/[^/]+)(?:/(\w+)/[^/]+/?(.*))?", path)
        repo, action, name = match.groups() if match else ("", None, None)
        files = self.server.repos.get(repo, {})
        revision = re.search(r"/tree/([^/]+)", path)
        if repo not in self.server.repos:
            self.reply({"error": "Repository not found"}, 404, **{"X-Error-Code": "RepoNotFound"})
        elif revision and revision[1] not in ("main", SHA) and (repo, revision[1]) not in self.server.branches:
            self.reply({"error": "Invalid rev id"}, 404, **{"X-Error-Code": "RevisionNotFound"})
        elif action == "resolve" and name in files and (repo, name) not in self.server.lost:
            self.send_file(name, files[name])
        elif (
            action == "tree"
            and (entries := listing(files, name, "recursive=true" in self.path.lower()))
            or (action == "tree" and not name)
        ):
            self.reply(entries)
        elif action == "resolve" or name:
            self.reply({}, 404, **{"X-Error-Code": "EntryNotFound"})
        else:
            siblings = [{"rfilename": key} for key in files]
            self.reply({"id": repo, "sha": SHA, "private": repo in self.server.private, "siblings": siblings})

    do_HEAD = do_GET

    def send_file(self, name, content):
        first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "bytes=0-")).groups()
        part = content[int(first) : int(last or len(content)) + 1]
        if self.command == "GET":
            self.server.sent[name] += len(part)
        self.reply(part, 206 if "Range" in self.headers else 200, ETag=f'"{hashlib.sha1(content).hexdigest()}"')

    def reply(self, content, status=200, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for key, value in {"Content-Length": len(body), "X-Repo-Commit": SHA, **headers}.items():
            self.send_header(key, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(home):
    """The server has `repos`, `requests`, the bytes `sent` of each file, and an `env` for a new process."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as hub:
        hub.repos, hub.requests, hub.url = {}, [], f"http://127.0.0.1:{hub.server_port}"
        hub.sent, hub.private, hub.branches = Counter(), set(), set()
        hub.lost = set()  # files that are listed, and cannot be fetched
        hub.env = {
            "HF_ENDPOINT": hub.url,
            "HF_HOME": str(home),
            "HF_TOKEN": "hf_dummy",
            "HF_HUB_OFFLINE": "0",
            "HF_HUB_DISABLE_XET": "1",
        }
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        try:
            yield hub
        finally:
            hub.shutdown()
