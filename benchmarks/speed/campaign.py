"""A campaign's throughput with two workers over that with one, from the command's start to its end.

python benchmarks/speed/campaign.py [SEEDS]
"""

import statistics
import subprocess
import sys
import tempfile
import time

ROUNDS = 3


def seconds(seeds: int, workers: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["campaign", "unreported-trip", "--set", "duration=2 h", "-o", folder]
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "twin", *arguments, f"--seeds={seeds}", f"--workers={workers}"],
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - start


def main(seeds: str = "60") -> bool:
    seconds(1, 1)
    ratios = []
    for _ in range(ROUNDS):
        one, two = (seconds(int(seeds), workers) for workers in (1, 2))
        ratios.append(one / two)
        print(f"one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f}", flush=True)
    return statistics.median(ratios) >= 1.7


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
