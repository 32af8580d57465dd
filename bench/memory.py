#!/usr/bin/env python3
"""Measure larder's resident memory, with its default policy, metrics and advice.

    python3 bench/memory.py target/release/larder [CASE...]

tiny      the peak under a flood of distinct objects of 100 bytes, on 64 connections
small     the same with 1 KiB
awkward   the same with 16,400 bytes, which the allocator rounds up by a quarter
huge      the same with 16 MiB
churn     the same as the sizes go from tiny to huge and back, some of them with hits
idle      what each of 10,000 idle connections takes

It needs Linux, nginx and wrk.
"""

import resource
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import rig
from rig import KIB, MIB, Larder, report, require

MANY = 10**9
# Each phase has a size, and how many objects there are of it.
FLOODS = {
    "tiny": [(100, MANY)] * 3,
    "small": [(KIB, MANY)] * 3,
    "awkward": [(16_400, MANY)] * 2,
    "huge": [(16 * MIB, MANY)],
    "churn": [
        (100, MANY),
        (16 * MIB, MANY),
        (KIB, MANY),
        (MIB, 100),
        (20 * KIB, MANY),
        (100, MANY),
    ],
}
IDLE_CONNECTIONS = 10_000


def flood(larder: Larder, work: Path, phases: list[tuple[int, int]], seconds: int) -> None:
    for phase, (size, objects) in enumerate(phases):
        # Each is asked for twice, or the policy would keep most of them out.
        larder.wrk(work, f"'/{size}/{phase}-' .. math.floor(n / 2) % {objects}", 64, seconds)
    stats, peak = larder.stats(), larder.peak_resident_bytes()
    require(stats["evictions"] > 0, "the cache never filled; raise --seconds")
    bound = 1.15 * stats["capacity_bytes"] + 32 * MIB
    figure = f"{peak / MIB:.0f} MiB, after {stats['evictions']:,} evictions"
    report("peak resident memory", figure, f"{bound / MIB:.0f} MiB")


def idle(larder: Larder) -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    require(most > 1.5 * IDLE_CONNECTIONS, "the limit on open files is too low")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    larder.download(f"/{KIB}/page")
    before = larder.resident_bytes()
    with ExitStack() as connections:
        for _ in range(IDLE_CONNECTIONS):
            client = connections.enter_context(socket.create_connection(("127.0.0.1", larder.port)))
            client.sendall(f"GET /{KIB}/page HTTP/1.1\r\nHost: bench\r\n\r\n".encode())
            require(b"larder; hit" in client.recv(4 * KIB), "a request was not a hit")
        each = (larder.resident_bytes() - before) / IDLE_CONNECTIONS
    report("each idle connection", f"{each / KIB:.1f} KiB", "16 KiB")


def main() -> None:
    parser = rig.arguments(__doc__, [*FLOODS, "idle"])
    parser.add_argument("--memory", default="128MiB", help="larder's (default: %(default)s)")
    parser.add_argument("--seconds", type=int, default=7, help="of a phase (default: %(default)s)")
    options = parser.parse_args()
    rig.require_programs(options.larder)
    sizes = sorted({size for phases in FLOODS.values() for size, _ in phases})
    for case in options.cases or [*FLOODS, "idle"]:
        print(case, flush=True)
        with (
            tempfile.TemporaryDirectory(prefix="larder-bench-") as work,
            rig.origin(Path(work), sizes) as origin,
            rig.larder(options.larder, origin, f"--memory={options.memory}") as larder,
        ):
            if case in FLOODS:
                flood(larder, Path(work), FLOODS[case], options.seconds)
            else:
                idle(larder)


if __name__ == "__main__":
    main()
