"""Write block_length.json: some series, and their block lengths from arch."""

import json
from pathlib import Path

import numpy as np
from arch.bootstrap import optimal_block_length
from scipy.signal import lfilter

rng = np.random.default_rng(1)
series = {
    f"AR({rho}), n = {n}": lfilter([1], [1, -rho], rng.normal(size=n))
    for n, rho in [(12, 0.5), (30, 0.9), (100, 0), (150, -0.7), (200, 0.8), (300, 0.97)]
}
series["cycle"] = np.sin(np.arange(114) * 0.65) + rng.normal(size=114) / 3
lines = []
for name, values in series.items():
    rounded = values.round(3)
    lengths = optimal_block_length(rounded).iloc[0].to_dict()
    lines.append(json.dumps({"name": name, **lengths, "values": rounded.tolist()}))
Path(__file__).with_suffix(".json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
