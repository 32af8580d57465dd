#!/usr/bin/env python3
"""Count the instructions that larder runs for each request, with callgrind.

    python3 bench/instructions.py target/release/larder [CASE...] [--against OTHER_BUILD]

hit-1k, hit-64k, hit-1m    hits of these sizes
hit-page                   a 12 KiB hit, with a browser's headers and a site's
hit-cookies, hit-preset    the same with analytics cookies, and then under --preset wordpress
hit-close                  a 1 KiB hit on a new connection
pass-1k, pass-1m           replies that cannot be stored
fill-16k                   a new object with each request
hit-file                   a 1 KiB hit on a package's path, with a package manager's headers
hit-rule, hit-mirror       the same under a matching rule, and through a mirror

It needs Linux, nginx and valgrind. The kernel's work is not counted, and neither is the advice,
which has a thread of its own. Counts repeat to within about half a percent, however busy the
machine is.
"""

import http.client
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import rig
from rig import BROWSER, CLIENT_CORE, KIB, MIB, SERVER_CORE, VISITOR, Server, require

CONNECTIONS = 50
# A large body moves to a sealed file after up to 64 hits.
HITS_TO_WARM = 70
PIP = {
    "User-Agent": "pip/25.0",
    "Accept": "*/*",
    "Accept-Encoding": "identity",
    "Connection": "keep-alive",
}
SITE_HEADERS = """
    add_header Vary Accept-Encoding; add_header X-Content-Type-Options nosniff;
    add_header X-Frame-Options DENY; add_header Strict-Transport-Security max-age=63072000;
    add_header Content-Security-Policy "default-src https://site.example";"""
PACKAGE = "/packages/4f/a2/example-1.{n}-py3-none-any.whl"
RULE = '[[rule]]\npath = "*.whl"\nttl = "1d"\n'


@dataclass
class Case:
    size: int
    path: str = "/{n}"
    # With None, each request is for a new object.
    objects: int | None = 100
    requests: int = 5000
    headers: dict[str, str] = field(default_factory=dict)
    source: str = "hit"
    through: str = "route"
    # The case that this one's count is compared with.
    baseline: str | None = None


CASES = {
    "hit-1k": Case(KIB),
    "hit-64k": Case(64 * KIB, objects=50),
    "hit-1m": Case(MIB, objects=5, requests=1000),
    "hit-page": Case(12 * KIB, "/page/{n}", headers=BROWSER),
    "hit-cookies": Case(12 * KIB, "/page/{n}", headers=VISITOR),
    "hit-preset": Case(
        12 * KIB, "/page/{n}", headers=VISITOR, through="preset", baseline="hit-cookies"
    ),
    "hit-close": Case(KIB, headers={"Connection": "close"}),
    "pass-1k": Case(KIB, "/private/{n}", source="fwd"),
    "pass-1m": Case(MIB, "/private/{n}", requests=500, source="fwd"),
    "fill-16k": Case(16 * KIB, objects=None, source="fwd"),
    "hit-file": Case(KIB, PACKAGE, headers=PIP),
    "hit-rule": Case(KIB, PACKAGE, headers=PIP, through="rule", baseline="hit-file"),
    "hit-mirror": Case(KIB, PACKAGE, headers=PIP, through="mirror", baseline="hit-file"),
}


@contextmanager
def origin(work: Path) -> Iterator[Server]:
    for case in CASES.values():
        (work / str(case.size)).write_bytes(os.urandom(case.size))
    server = f"""
        root {work}; open_file_cache max=10;
        location ~ ^/([0-9]+)/private/ {{ add_header Cache-Control no-store; try_files /$1 =404; }}
        location ~ ^/([0-9]+)/page/ {{ expires 1d; {SITE_HEADERS} try_files /$1 =404; }}
        location ~ ^/([0-9]+)/ {{ expires 1d; try_files /$1 =404; }}"""
    with rig.nginx(work, server, core=CLIENT_CORE) as started:
        yield started


@contextmanager
def under_callgrind(binary: str, case: Case, upstream: Server, work: Path) -> Iterator[Server]:
    wrapper = work / "larder"
    command = ["valgrind", "-q", "--tool=callgrind", f"--callgrind-out-file={work}/counts", binary]
    wrapper.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
    wrapper.chmod(0o755)
    flags = ["--memory=512MiB", "--no-advice"]
    if case.through == "rule":
        (work / "larder.toml").write_text(RULE)
        flags.append(f"--config={work}/larder.toml")
    elif case.through == "preset":
        flags += ["--preset=wordpress", "--purge-from=127.0.0.1"]
    elif case.through == "mirror":
        flags.append(f"--mirror=pypi=http://127.0.0.1:{upstream.port}")
    routed = None if case.through == "mirror" else upstream
    with rig.larder(str(wrapper), routed, *flags, core=SERVER_CORE) as started:
        yield started


def load(larder: Server, case: Case, numbers: range) -> list[str]:
    """Keeps a request under way on each connection. Returns each reply's Cache-Status."""
    prefix = f"{'/pypi' if case.through == 'mirror' else ''}/{case.size}"
    statuses = []
    with ExitStack() as stack:
        connections = [
            stack.enter_context(closing(http.client.HTTPConnection("127.0.0.1", larder.port, 120)))
            for _ in range(CONNECTIONS)
        ]
        for first in numbers[::CONNECTIONS]:
            for number, connection in enumerate(connections, first):
                path = case.path.format(n=number % case.objects if case.objects else number)
                connection.request("GET", prefix + path, headers=case.headers)
            for connection in connections:
                reply = connection.getresponse()
                require(reply.status == 200 and len(reply.read()) == case.size, "a request failed")
                statuses.append(reply.getheader("Cache-Status", ""))
    return statuses


def instructions(binary: str, case: Case, upstream: Server, keep: Path | None) -> float:
    def control(option: str, pid: int) -> None:
        subprocess.run(["callgrind_control", option, str(pid)], capture_output=True, check=True)

    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        with under_callgrind(binary, case, upstream, work) as larder:
            warming = HITS_TO_WARM * (case.objects or 0) if case.source == "hit" else 200
            load(larder, case, range(warming))
            control("--zero", larder.pid)
            statuses = load(larder, case, range(warming, warming + case.requests))
            control("--dump", larder.pid)
        require(
            all(f"; {case.source}" in it for it in statuses), f"not all replies say {case.source}"
        )
        if keep:
            keep.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(work / "counts.1", keep)
        totals = (work / "counts.1").read_text().partition("\ntotals:")[2]
        return int(totals.split()[0]) / case.requests


def main() -> None:
    parser = rig.arguments(__doc__, list(CASES))
    parser.add_argument("--against", help="another release build, to compare with")
    parser.add_argument("--profiles", type=Path, help="a folder to keep callgrind's output in")
    arguments = parser.parse_args()
    rig.require_programs("valgrind", "callgrind_control")
    counts: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder, origin(Path(folder)) as upstream:
        for name in arguments.cases or CASES:
            keep = arguments.profiles and arguments.profiles / name
            counts[name] = instructions(arguments.larder, CASES[name], upstream, keep)
            figure = f"{counts[name]:,.0f}"
            baseline = CASES[name].baseline
            if baseline in counts:
                figure += f", {counts[name] / counts[baseline]:.2f} times {baseline}"
            if arguments.against:
                other = instructions(arguments.against, CASES[name], upstream, None)
                figure += f", {counts[name] / other:.3f} times the other's {other:,.0f}"
            rig.report(name, figure)


if __name__ == "__main__":
    main()
