"""What benchmarks share: starting larder, nginx and an origin, loading them, and reading /proc."""

import argparse
import http.client
import json
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
# The server under test has one core to itself. Clients and origins share another.
SERVER_CORE, CLIENT_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
SO_MAX_PACING_RATE = 47
# Servers are there, and it is not on every user's path.
os.environ["PATH"] += ":/usr/sbin"


def require(condition: bool, complaint: str) -> None:
    """Ends a run whose figure would not mean what it says."""
    if not condition:
        raise SystemExit(f"error: {complaint}")


def wait_until(condition: Callable[[], bool], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        require(time.monotonic() < deadline, f"waited {seconds} s for {what}")
        time.sleep(0.005)


BROWSER = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-US,en;q=0.5",
    "Referer": "https://site.example/articles/one-that-was-read-before",
    "Sec-Fetch-Dest": "document",
    "Sec-Fetch-Mode": "navigate",
    "Sec-Fetch-Site": "same-origin",
    "Upgrade-Insecure-Requests": "1",
    "Priority": "u=0, i",
}
VISITOR = {
    **BROWSER,
    "Cookie": "_ga=GA1.1.1194725183.1766534400; _gid=GA1.2.409315782.1766534400; "
    "_ga_X7K2M9QF4B=GS2.1.s1766534400$o3$g1$t1766534512$j48$l0$h0; "
    "_fbp=fb.1.1766534400123.482910573625; cookieconsent_status=allow",
}


@dataclass
class Download:
    status: int
    cache_status: str
    length: int
    seconds: float


@dataclass
class Load:
    requests: int
    received_bytes: int


@dataclass
class Server:
    pid: int
    port: int

    def cpu_seconds(self) -> float:
        """User and system time, with that of its worker processes."""
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()
        stats = (Path(f"/proc/{pid}/stat").read_text() for pid in [str(self.pid), *children])
        ticks = sum(int(n) for stat in stats for n in stat.rpartition(")")[2].split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self) -> int:
        return self._status_bytes("VmRSS")

    def peak_resident_bytes(self) -> int:
        return self._status_bytes("VmHWM")

    def _status_bytes(self, name: str) -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition(f"{name}:")[2].split()[0]) * KIB

    def download(self, path: str, cache_control: str = "") -> Download:
        """Reads a reply and keeps none of it."""
        # The port changes with each start, and must not be part of the cache's key.
        headers = {"Host": "bench"} | ({"Cache-Control": cache_control} if cache_control else {})
        buffer, length, began = bytearray(MIB), 0, time.perf_counter()
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request("GET", path, headers=headers)
            reply = connection.getresponse()
            while count := reply.readinto(buffer):
                length += count
        seconds = time.perf_counter() - began
        return Download(reply.status, reply.getheader("Cache-Status", ""), length, seconds)

    def wrk(
        self,
        work: Path,
        path: str,
        connections: int,
        seconds: int,
        scheme: str = "http",
        headers: dict[str, str] | None = None,
    ) -> Load:
        """`path` is a Lua expression, in which `n` counts the requests from 0."""
        script = work / "wrk.lua"
        fields = {"Host": "bench", **(headers or {})}
        table = ", ".join(f'["{name}"] = "{value}"' for name, value in fields.items())
        script.write_text(f"""
            local n, headers = -1, {{{table}}}
            function request() n = n + 1; return wrk.format(nil, {path}, headers) end
            function done(all)
              local errors = all.errors.status + all.errors.connect + all.errors.read
              print(string.format("%.0f %.0f %.0f", all.requests, all.bytes, errors))
            end""")
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}", "--timeout=60", f"-s{script}"]
        command = pinned(CLIENT_CORE, [*command, f"{scheme}://127.0.0.1:{self.port}"])
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        requests, received_bytes, errors = map(int, said.splitlines()[-1].split())
        require(requests > 0 and errors == 0, f"requests failed:\n{said}")
        return Load(requests, received_bytes)


@dataclass
class Larder(Server):
    admin_port: int

    def stats(self) -> dict[str, Any]:
        with closing(http.client.HTTPConnection("127.0.0.1", self.admin_port)) as connection:
            connection.request("GET", "/api/stats")
            return dict(json.load(connection.getresponse()))


def pinned(core: int | None, command: Sequence[str]) -> list[str]:
    return list(command) if core is None else ["taskset", "-c", str(core), *command]


@contextmanager
def stopping(process: "subprocess.Popen[str]") -> Iterator[None]:
    try:
        yield
    finally:
        process.terminate()
        process.communicate()


@contextmanager
def larder(
    binary: str, origin: Server | None, *flags: str, core: int | None = None
) -> Iterator[Larder]:
    """A reverse proxy, or with no origin a forward one, once it says that it is listening."""
    command = [binary, "serve", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0", *flags]
    command = pinned(
        core, command + [f"--origin=http://127.0.0.1:{it.port}" for it in [origin] if it]
    )
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    with stopping(process):
        assert process.stderr
        greeting = ""
        while "  try " not in greeting:
            line = process.stderr.readline()
            require(line != "", f"larder did not start: {greeting}")
            greeting += line
        port = greeting.partition("listening on 127.0.0.1:")[2].split()[0]
        admin_port = greeting.partition("admin   http://127.0.0.1:")[2].partition("/")[0]
        yield Larder(process.pid, int(port), int(admin_port))


@contextmanager
def nginx(
    work: Path,
    server: str,
    http: str = "",
    *,
    core: int,
    bytes_per_second: int | None = None,
    listen: str = "",
) -> Iterator[Server]:
    """One worker, with these directives in its `server` and `http` blocks."""
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener:
        listener.setblocking(False)
        if bytes_per_second:
            # The kernel paces each connection as a link would. nginx's own limit_rate makes up for
            # lost time afterwards, which would hide a proxy's stalls.
            listener.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, bytes_per_second)
        port = listener.getsockname()[1]
        home = work / f"nginx-{port}"
        home.mkdir()
        kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        (home / "nginx.conf").write_text(f"""
            daemon off; pid nginx.pid; {"user root;" if os.getuid() == 0 else ""}
            events {{ worker_connections 4096; }}
            http {{
              access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000000;
              {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
              {http}
              server {{ listen 127.0.0.1:{port} {listen}; {server} }}
            }}""")
        process = subprocess.Popen(
            pinned(core, ["nginx", "-e", "error.log", "-p", str(home), "-c", "nginx.conf"]),
            # This is how nginx takes over a socket that is already listening.
            env=os.environ | {"NGINX": f"{listener.fileno()};"},
            pass_fds=[listener.fileno()],
            text=True,
        )
    with stopping(process):
        yield Server(process.pid, port)


def origin(
    work: Path, sizes: Sequence[int], bytes_per_second: int | None = None
) -> AbstractContextManager[Server]:
    """Answers /SIZE/ANYTHING with that many bytes, and /SIZE/private/ANYTHING with no-store."""
    for size in sizes:
        with open(work / str(size), "wb") as file:
            # The rest is a hole, which spares the origin the disk that larder may be using.
            file.write(os.urandom(min(size, MIB)))
            file.truncate(size)
    server = f"""
        root {work}; open_file_cache max=10;
        location ~ ^/([0-9]+)/private/ {{ add_header Cache-Control no-store; try_files /$1 =404; }}
        location ~ ^/([0-9]+)/ {{ expires 1d; try_files /$1 =404; }}"""
    return nginx(work, server, core=CLIENT_CORE, bytes_per_second=bytes_per_second)


def report(name: str, figure: str, target: str = "") -> None:
    print(f"  {name:<34}{figure:<50}{target and f'target: {target}'}".rstrip(), flush=True)


def arguments(summary: str | None, cases: Sequence[str]) -> argparse.ArgumentParser:
    def case(name: str) -> str:
        if name not in cases:
            raise argparse.ArgumentTypeError(f"no case {name!r}: choose from {', '.join(cases)}")
        return name

    parser = argparse.ArgumentParser(
        description=summary, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("larder", help="the path of a release build")
    parser.add_argument("cases", nargs="*", type=case, metavar="CASE", help="all, if none is named")
    return parser


def require_programs(*programs: str) -> None:
    for program in (*programs, "nginx", "wrk", "taskset"):
        require(shutil.which(program) is not None, f"cannot find {program}")
