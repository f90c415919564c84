"""`plantwatch run` on a whole plant at 1 Hz, beside plain clients that only read it.

Run from the checkout: python -m benchmarks.speed.whole_plant [--seconds 600]
"""

import argparse
import contextlib
import time

import numpy as np

from benchmarks.speed.whole_plant_site import PATIENCE_S, TAGS_A_SECTION, Running, metric, site
from benchmarks.speed.wire_peers import peer_cpu_s

SCRAPE_S = 15
SETTLE_S = 30  # past the warm-up, after which each flag is looked up and written for the first time
REPEATS, PEER_READS = 3, 3
PEERS = {"opcua": "asyncua", "modbus": "pymodbus"}
FLOORS = {"opcua": "driver", "modbus": "socket"}


def cpu_a_second(agent, seconds):
    began, cpu_s = time.monotonic(), agent.cpu_s()
    for second in range(seconds):
        if second % SCRAPE_S == 0:
            agent.scrape()
        time.sleep(max(0, began + second + 1 - time.monotonic()))
    return (agent.cpu_s() - cpu_s) / (time.monotonic() - began)


def in_ms(seconds):
    return f"{np.median(seconds) * 1e3:.0f} ms ({min(seconds) * 1e3:.0f} to {max(seconds) * 1e3:.0f})"


def measure(protocol, sections, seconds, identical):
    name = PEERS[protocol]
    tags = sections * TAGS_A_SECTION
    with site(protocol, sections, 1.0, seconds + 2 * PATIENCE_S, identical=identical) as plant:
        with contextlib.closing(Running(plant.config)) as agent:
            time.sleep(SETTLE_S)
            written = plant.values_written()
            missed_at_first = max(metric(agent.scrape(), "overruns_total"))
            ours = [cpu_a_second(agent, seconds // REPEATS) for _ in range(REPEATS)]
            written = plant.values_written() - written
            scrape = agent.scrape()
            peak_mb = agent.peak_mb()
            late = agent.late_reads()
        floor = peer_cpu_s(FLOORS[protocol], plant.port, tags, PEER_READS)
        peer = [peer_cpu_s(name, plant.port, tags, PEER_READS) for _ in range(REPEATS)]
    ok, unchecked = sum(metric(scrape, "state", 'state="ok"')), sum(metric(scrape, "unchecked"))
    print(
        f"{protocol}, {tags:,} tags for {seconds} s\n"
        f"  CPU a second: {in_ms(ours)}, plain {name} {in_ms(peer)}: {np.median(ours) / np.median(peer):.2f} of it\n"
        f"  the floor, a read by the {FLOORS[protocol]} alone: {floor * 1e3:.1f} ms\n"
        f"  missed cycles: {max(metric(scrape, 'overruns_total')):.0f}, {missed_at_first:.0f} of them while settling; "
        f"warnings of late reads: {late}\n"
        f"  peak memory: {peak_mb:.0f} MB\n"
        f"  first cycle: {agent.first_cycle_s:.1f} s, {agent.first_cycle_cpu_s:.1f} s of CPU\n"
        f"  at the end: {ok:.0f} of {sections} sections ok, {unchecked:.0f} tags unchecked; "
        f"{written:,} values written, {sum(metric(scrape, 'write_failures_total')):.0f} failed",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=90, help="for each protocol; flags are refreshed every 30")
    parser.add_argument("--sections", type=int, default=1112)
    parser.add_argument("--protocol", choices=PEERS)
    parser.add_argument("--own-models", action="store_true", help="each as if fitted apart, and not identical")
    options = parser.parse_args()
    for protocol in [options.protocol] if options.protocol else PEERS:
        measure(protocol, options.sections, options.seconds, not options.own_models)


if __name__ == "__main__":
    main()
