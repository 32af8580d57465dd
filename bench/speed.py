#!/usr/bin/env python3
"""Measure larder beside other caching proxies.

    python3 bench/speed.py target/release/larder [CASE...]

plain     requests for each second of CPU: hits of three sizes, and replies that cannot be stored
preset    the same for 1 KiB hits from a browser with cookies, without a preset and with one
latency   the 99th percentile for 1 KiB hits, at a fixed rate
tls       requests for each second of CPU over HTTPS and HTTP/2, beside nginx
tunnel    bytes through a CONNECT tunnel, beside Squid

It needs Linux, two cores, nginx and wrk, and for the later cases h2load, openssl and squid.
Varnish, HAProxy, Traffic Server and Squid take part if they are installed. Each proxy has one core
to itself, they take turns, and a figure is the median of the rounds.
"""

import http.client
import json
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import rig
import rivals
from rig import CLIENT_CORE, GIB, KIB, MIB, SERVER_CORE, Server, require

CONNECTIONS = 64
# For each size, how many objects there are.
OBJECTS = {KIB: 1000, 64 * KIB: 200, MIB: 20}


@dataclass
class Bench:
    binary: str
    work: Path
    origin: Server
    running: ExitStack
    rounds: int
    seconds: int

    def larder(self, origin: Server | None, *flags: str) -> Server:
        started = rig.larder(self.binary, origin, "--memory=512MiB", *flags, core=SERVER_CORE)
        return self.running.enter_context(started)

    def all_proxies(self) -> dict[str, Server]:
        installed = {name: start for name, start in rivals.RIVALS.items() if shutil.which(name)}
        for name in rivals.RIVALS.keys() - installed.keys():
            print(f"  {name} is not installed, and is left out")
        others = {
            name: self.running.enter_context(start(self.work, self.origin))
            for name, start in installed.items()
        }
        return others | {"larder": self.larder(self.origin)}

    def compare(
        self,
        name: str,
        proxies: dict[str, Server],
        measure: Callable[[Server], float],
        best: Callable[[list[float]], float] = max,
    ) -> None:
        """The last of the proxies is larder."""
        rounds = [[measure(proxy) for proxy in proxies.values()] for _ in range(self.rounds)]
        figures = [statistics.median(each) for each in zip(*rounds, strict=True)]
        ratio = statistics.median(each[-1] / best(each[:-1]) for each in rounds)
        print(f"  {name:<26}{''.join(f'{it:15,.0f}' for it in figures)}{ratio:15.2f}", flush=True)

    def per_cpu_second(self, are_hits: bool, load: Callable[[Server], int], proxy: Server) -> float:
        """`load` gives how many requests it made."""
        before, origin_before = proxy.cpu_seconds(), self.origin.cpu_seconds()
        requests = load(proxy)
        was_origin_idle = self.origin.cpu_seconds() - origin_before < 0.03
        require(
            was_origin_idle == are_hits, "the origin was busy during hits, or idle during misses"
        )
        return requests / (proxy.cpu_seconds() - before)

    def wrk(self, path: str, scheme: str, proxy: Server, seconds: int = 0) -> int:
        return proxy.wrk(self.work, path, CONNECTIONS, seconds or self.seconds, scheme).requests

    def client(self, *command: str) -> str:
        pinned = rig.pinned(CLIENT_CORE, command)
        return subprocess.run(pinned, capture_output=True, text=True, check=True).stdout


def heading(unit: str, proxies: dict[str, Server]) -> None:
    print(f"  {unit:<26}{''.join(f'{name:>15}' for name in proxies)}{'to the best':>15}")


def hits(bench: Bench, proxies: dict[str, Server], size: int, scheme: str) -> None:
    path = f"'/{size}/' .. n % {OBJECTS[size]}"
    for proxy in proxies.values():
        bench.wrk(path, scheme, proxy, seconds=2)
    measure = partial(bench.per_cpu_second, True, partial(bench.wrk, path, scheme))
    bench.compare(f"{size // KIB} KiB hit, {scheme}", proxies, measure)


def plain(bench: Bench) -> None:
    proxies = bench.all_proxies()
    heading("requests a CPU-second", proxies)
    for size in OBJECTS:
        hits(bench, proxies, size, "http")
    load = partial(bench.wrk, f"'/{KIB}/private/' .. n % 1000", "http")
    bench.compare("1 KiB, not stored", proxies, partial(bench.per_cpu_second, False, load))


def preset(bench: Bench) -> None:
    proxies = {
        "no preset": bench.larder(bench.origin),
        "wordpress": bench.larder(bench.origin, "--preset=wordpress", "--purge-from=127.0.0.1"),
    }
    path = f"'/{KIB}/2026/12/a-post-with-a-long-name-' .. n % {OBJECTS[KIB]} .. '/'"

    def load(proxy: Server) -> int:
        return proxy.wrk(bench.work, path, CONNECTIONS, bench.seconds, headers=rig.VISITOR).requests

    for proxy in proxies.values():
        load(proxy)
    heading("requests a CPU-second", proxies)
    bench.compare("1 KiB hit", proxies, partial(bench.per_cpu_second, True, load))


def url_list(bench: Bench, site: str, size: int) -> str:
    path = bench.work / "urls"
    path.write_text("".join(f"{site}/{size}/{number}\n" for number in range(OBJECTS[size])))
    return str(path)


def latency(bench: Bench) -> None:
    proxies, urls = bench.all_proxies(), url_list(bench, "http://bench", KIB)

    def slow_microseconds(rate: int, proxy: Server) -> float:
        """Each request is timed from when it was due, so a stall counts for all that it delays."""
        command = [
            bench.binary,
            "load",
            urls,
            f"--via=http://127.0.0.1:{proxy.port}",
            "--output=json",
        ]
        said = bench.client(*command, f"--rate={rate}", f"--requests={rate * bench.seconds}")
        return float(json.loads(said)[0]["p99_response_ms"]) * 1000

    heading("p99 in microseconds", proxies)
    for proxy in proxies.values():
        slow_microseconds(1000, proxy)
    for rate in (5000, 15000):
        bench.compare(f"{rate:,} hits a second", proxies, partial(slow_microseconds, rate), min)


def tls(bench: Bench) -> None:
    rig.require_programs("openssl", "h2load")
    keyed = bench.work / "keyed.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench"
    keyed.write_text(bench.client(*request.split(), "-keyout", "-"))
    proxies = {
        "nginx": bench.running.enter_context(rivals.nginx(bench.work, bench.origin, keyed)),
        "larder": bench.larder(bench.origin, f"--tls-cert={keyed}"),
    }

    def h2load(size: int, proxy: Server) -> int:
        urls = url_list(bench, f"https://127.0.0.1:{proxy.port}", size)
        flags = ["-c8", "-m8", f"-D{bench.seconds}", "-H:authority: bench", f"-i{urls}"]
        said = bench.client("h2load", *flags)
        done = re.search(r"protocol: h2\n.* (\d+) succeeded, 0 failed", said, re.DOTALL)
        require(done is not None, f"requests failed:\n{said}")
        return int(done[1]) if done else 0

    heading("requests a CPU-second", proxies)
    for size in (KIB, 64 * KIB):
        hits(bench, proxies, size, "https")
        measure = partial(bench.per_cpu_second, True, partial(h2load, size))
        bench.compare(f"{size // KIB} KiB hit, HTTP/2", proxies, measure)


def tunnel(bench: Bench) -> None:
    rig.require_programs("squid")
    proxies = {
        "squid": bench.running.enter_context(rivals.squid(bench.work, None)),
        "larder": bench.larder(None),
    }

    def mebibytes_for(clock: Callable[[Server], float], proxy: Server) -> float:
        buffer, length, before = bytearray(MIB), 0, clock(proxy)
        with closing(http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=60)) as connection:
            connection.set_tunnel("127.0.0.1", bench.origin.port)
            connection.request("GET", f"/{GIB}/file")
            reply = connection.getresponse()
            while count := reply.readinto(buffer):
                length += count
        require(length == GIB, f"{length} bytes came through the tunnel")
        return length / MIB / (clock(proxy) - before)

    heading("MiB", proxies)
    bench.compare("a second", proxies, partial(mebibytes_for, lambda _: time.perf_counter()))
    bench.compare("a CPU-second", proxies, partial(mebibytes_for, Server.cpu_seconds))


CASES: dict[str, Callable[[Bench], None]] = {
    c.__name__: c for c in (plain, preset, latency, tls, tunnel)
}


def main() -> None:
    parser = rig.arguments(__doc__, list(CASES))
    parser.add_argument("--rounds", type=int, default=5, help="default: %(default)s")
    parser.add_argument("--seconds", type=int, default=2, help="of each (default: %(default)s)")
    options = parser.parse_args()
    rig.require_programs(options.larder)
    require(SERVER_CORE != CLIENT_CORE, "it needs two cores")
    for case in options.cases or CASES:
        print(case, flush=True)
        with ExitStack() as running:
            work = Path(running.enter_context(tempfile.TemporaryDirectory(prefix="larder-bench-")))
            origin = running.enter_context(rig.origin(work, [*OBJECTS, GIB]))
            CASES[case](
                Bench(options.larder, work, origin, running, options.rounds, options.seconds)
            )


if __name__ == "__main__":
    main()
