"""Bit strings of low Hamming weight, in the order that all low-weight blocks use."""

import itertools


def low_weight_strings(num_qubits: int, max_weight: int) -> list[tuple[int, ...]]:
    """The positions of the ones in each string of low weight: lightest first, then by position."""
    return [
        ones
        for weight in range(min(max_weight, num_qubits) + 1)
        for ones in itertools.combinations(range(num_qubits), weight)
    ]
