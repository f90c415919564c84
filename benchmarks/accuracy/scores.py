"""Scores one diagnosis method with the scorer that sits beside the repository.

    python -m benchmarks.accuracy.scores [METHOD] [--field] [SUITE ...]

The scorer drives the command line and knows nothing of methods. So it is given this file as its command, which
sets the method and passes everything else on to `plantwatch`.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import yaml

AS_PLANTWATCH = "--as-plantwatch"


def plantwatch(method: str, args: list[str]) -> int:
    flags = ["--method", method] if args[0] == "fit" else []
    status = subprocess.call([sys.executable, "-m", "agent.cli.main", *args, *flags])
    if args[0] == "init" and status == 0:
        path = Path(args[args.index("--out") + 1], "plantwatch.yaml")
        config = yaml.safe_load(path.read_text())
        for section in config["sections"].values():
            section["method"] = method
        path.write_text(yaml.safe_dump(config, sort_keys=False))
    return status


def main() -> int:
    if sys.argv[1:2] == [AS_PLANTWATCH]:
        return plantwatch(sys.argv[2], sys.argv[3:])
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("method", nargs="?", default="kalman", metavar="METHOD", help="such as kalman or thesis")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="all by default; thesis runs exchanger-physics only")
    parser.add_argument("--field", action="store_true", help="the suites on months of real running")
    args = parser.parse_intermixed_args()
    # Not at the top, since the scorer runs this file from a folder of its own.
    from benchmarks import shared
    from benchmarks.accuracy import simulated

    if not shared.PRESENT:
        print(f"{simulated.NOTICE}\n{simulated.figures(*simulated.GIVEN_ROLES, '--method', args.method)}")
        return 0
    print(shared.NOTICE, flush=True)
    scorer = shared.SCORERS / ("field.py" if args.field else "score.py")
    suites = args.suites or (["exchanger-physics"] if args.method == "thesis" else [])
    command = shlex.join([sys.executable, str(Path(__file__).resolve()), AS_PLANTWATCH, args.method])
    return subprocess.call([sys.executable, "-B", str(scorer), *suites, "--command", command])


if __name__ == "__main__":
    sys.exit(main())
