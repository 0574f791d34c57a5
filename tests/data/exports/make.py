"""Write the sample exports, each with its tool's density matrix. Run from the project's root."""

import json
from pathlib import Path

import numpy as np

from benchmarks.exports import TOOLS

SEEDS = {"qiskit": [0], "cirq": [1], "braket": [0, 1], "pytket": [0, 1], "pennylane": [0]}

for tool, seeds in SEEDS.items():
    for seed in seeds:
        files, state = TOOLS[tool](np.random.default_rng(seed), 3, seed)
        parts = np.round([state.data.real, state.data.imag], 8).tolist()
        for index, text in enumerate(file for file in files if isinstance(file, str)):
            path = Path(__file__).with_name(f"{tool}_{seed}{'ab'[index]}.qasm")
            path.write_text(text)
            path.with_suffix(".json").write_text(json.dumps(parts, separators=(",", ":")) + "\n")
