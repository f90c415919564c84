"""`plantwatch run` on 10,008 tags at 1 Hz, beside plain clients that only read them. See docs/performance.md.

Run from the checkout: python -m benchmarks.speed.whole_plant [--seconds 600]
"""

import argparse
import contextlib
import time

from benchmarks.speed.whole_plant_site import PATIENCE_S, TAGS, Running, metric, site
from benchmarks.speed.wire_peers import peer_cpu_s

SCRAPE_S = 15
SETTLE_S = 22  # past the warm-up, after which each flag is looked up and written for the first time
PEER_READS = 10
TARGETS = {"opcua": ("asyncua", 0.5), "modbus": ("pymodbus", 1.0)}  # the peer, and our share of its CPU


def measure(protocol, sections, seconds):
    name, share = TARGETS[protocol]
    with site(protocol, sections, 1.0, seconds + PEER_READS + 2 * PATIENCE_S) as plant:
        with contextlib.closing(Running(plant.config)) as agent:
            time.sleep(SETTLE_S)
            began, cpu_s, written = time.monotonic(), agent.cpu_s(), plant.values_written()
            for second in range(seconds):
                if second % SCRAPE_S == 0:
                    agent.scrape()
                time.sleep(max(0, began + second + 1 - time.monotonic()))
            ours = (agent.cpu_s() - cpu_s) / (time.monotonic() - began)
            written = plant.values_written() - written
            scrape, peak_mb, late = agent.scrape(), agent.peak_mb(), agent.late_reads()
        peer = peer_cpu_s(name, plant.port, sections * len(TAGS), PEER_READS)
    ok, unchecked = sum(metric(scrape, "state", 'state="ok"')), sum(metric(scrape, "unchecked"))
    print(
        f"{protocol}, {sections * len(TAGS):,} tags for {seconds} s\n"
        f"  CPU a second: {ours * 1e3:.0f} ms, plain {name} {peer * 1e3:.0f} ms: "
        f"{ours / peer:.2f} of it (target {share})\n"
        f"  missed cycles: {max(metric(scrape, 'overruns_total')):.0f}, warnings of late reads: {late} (target 0)\n"
        f"  peak memory: {peak_mb:.0f} MB (target 250)\n"
        f"  first cycle: {agent.first_cycle_s:.1f} s (target 10), {agent.first_cycle_cpu_s:.1f} s of CPU\n"
        f"  at the end: {ok:.0f} of {sections} sections ok, {unchecked:.0f} tags unchecked; "
        f"{written:,} values written, {sum(metric(scrape, 'write_failures_total')):.0f} failed",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="for each protocol; flags are refreshed every 30")
    parser.add_argument("--sections", type=int, default=1112)
    parser.add_argument("--protocol", choices=TARGETS)
    options = parser.parse_args()
    for protocol in [options.protocol] if options.protocol else TARGETS:
        measure(protocol, options.sections, options.seconds)


if __name__ == "__main__":
    main()
