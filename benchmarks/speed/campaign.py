"""A campaign's throughput with two workers over that with one: while runs are ending, and for the whole command.

python benchmarks/speed/campaign.py [SEEDS]
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROUNDS = 3


def seconds(seeds: int, workers: int) -> tuple[float, float]:
    """Of the whole command, and of a run once each worker has started and finished one."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["campaign", "unreported-trip", "--set", "duration=2 h", "-o", folder]
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "twin", *arguments, f"--seeds={seeds}", f"--workers={workers}"],
            check=True,
            capture_output=True,
        )
        whole, ends = time.perf_counter() - start, sorted(one.stat().st_mtime for one in Path(folder).glob("runs/*"))
        return whole, (ends[-1] - ends[workers - 1]) / (seeds - workers)


def main(seeds: str = "24") -> bool:
    seconds(2, 1)
    ratios = []
    for _ in range(ROUNDS):
        (one, each), (two, shared) = (seconds(int(seeds), workers) for workers in (1, 2))
        ratios.append(each / shared)
        print(f"a run {each:.2f} s against {shared:.2f} s: {each / shared:.2f}", end="; ")
        print(f"the command {one:.1f} s against {two:.1f} s: {one / two:.2f}", flush=True)
    return statistics.median(ratios) >= 1.7


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
