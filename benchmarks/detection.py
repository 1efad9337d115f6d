"""How often, and how soon, each trouble on a random element is put down to its true cause; and false findings.

python benchmarks/detection.py [NETWORK] [SEEDS] [FIRST_SEED]
"""

import statistics
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandapower.networks

import twin


def troubles(meters: list[str], sigmas: np.ndarray, rng: np.random.Generator) -> dict[str, dict[str, Any]]:
    meter = rng.integers(len(meters))
    sigma, name = float(sigmas[meter] * rng.choice([-1, 1])), meters[meter]
    branch = str(rng.choice([":".join(m.split(":")[1:3]) for m in meters if m.startswith("p:") and "bus" not in m]))
    return {
        "trip, unreported": {"kind": "open", "element": branch, "reported": False},
        "status error": {"kind": "status-error", "element": branch},
        "gross error of 20 sigma": {"kind": "gross-error", "meter": name, "error": 20 * sigma, "duration": 20},
        "noise times 5": {"kind": "noise", "meter": name, "factor": 5.0},
        "offset of 4 sigma": {"kind": "miscalibrate", "meter": name, "offset": 4 * sigma},
    }


def main(name: str = "case_ieee30", seeds: str = "100", first_seed: str = "5000") -> None:
    net = getattr(pandapower.networks, name)()
    cards: dict[str, list[twin.Scorecard]] = {}
    with tempfile.TemporaryDirectory() as folder:
        history = Path(folder) / "run.h5"

        def play(seed: int, duration: str, events: list[dict[str, Any]]) -> twin.Scorecard:
            settings = {"seed": seed, "duration": duration, "events": events, "plant.mode": "steady"}
            return twin.run(net, history, set=settings, force=True)

        for seed in range(int(first_seed), int(first_seed) + int(seeds)):
            cards.setdefault("none", []).append(play(seed, "3 h", []))
            with h5py.File(history) as file:
                meters, sigmas = file["network/meters"].asstr()[:].tolist(), file["estimate/sigma"][0]
            for title, event in troubles(meters, sigmas, np.random.default_rng(seed)).items():
                cards.setdefault(title, []).append(play(seed, "30 min", [event | {"at": "10 min"}]))

    print("| trouble | verdicts | median delay | scans | false findings |\n|---|---|---|---|---|")
    for title, runs in cards.items():
        rows = [card.events[0] for card in runs if card.events]
        delays = [row.delay for row in rows if row.verdict == "right" and row.delay is not None]
        cells = [
            title,
            tally([row.verdict for row in rows]),
            f"{statistics.median(delays):g} s" if delays else "–",
            f"{sum(card.scans for card in runs):,}",
            tally([finding.kind for card in runs for finding in card.false_findings]),
        ]
        print("|", " | ".join(cells), "|")


def tally(words: list[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).most_common()) or "–"


if __name__ == "__main__":
    main(*sys.argv[1:])
