"""Print a result, and write it to the files that were asked for."""

import argparse
import os
from pathlib import Path

from qiskit_productlearn._storage import Report
from qiskit_productlearn.states.mps import MatrixProductState
from qiskit_productlearn.states.product import ProductState
from qiskit_productlearn.visualization.canvas import pyplot
from qiskit_productlearn.visualization.summary import plot_summary

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# The summary lists the Bloch vectors of this many qubits. The JSON has them all.
LISTED_QUBITS = 24


def add_output_flags(parser: argparse.ArgumentParser, *, plot: bool) -> None:
    """Add the flags that :func:`write_outputs` reads."""
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result's JSON and nothing else")
    add("--output", metavar="FILE", help="also write the result's JSON to this file")
    parser.set_defaults(plot=None)
    if plot:
        add("--plot", metavar="FILE", help="draw the result in a .png, .pdf, .svg or .jpg file")


def check_outputs(args: argparse.Namespace) -> None:
    """Find a bad destination before any shot is spent."""
    inputs = [vars(args).get(name) for name in ("file", "checkpoint", "root", "alphabet", "target")]
    taken = {Path(name).resolve() for name in inputs if name}
    for flag, name in (("--output", args.output), ("--plot", args.plot)):
        if name is None:
            continue
        if vars(args).get("cost") and flag == "--plot":
            raise ValueError("--cost gives nothing to --plot")
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(f"{flag} {name} would overwrite another file of this command")
        if not path.parent.is_dir():
            raise ValueError(f"{flag} {name}: the folder {path.parent} does not exist")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"{flag} {name} is not a file that can be written")
        taken.add(path)
    if args.plot is not None:
        if not args.plot.lower().endswith(PLOT_SUFFIXES):
            raise ValueError(f"--plot must end in {', '.join(PLOT_SUFFIXES)}, got {args.plot}")
        pyplot()


def write_outputs(result: Report, args: argparse.Namespace) -> None:
    """Print ``result`` and write its files. A failure of one does not cost the other."""
    try:
        print(result.to_json() if args.json else _summary(result), flush=True)
    finally:
        if args.output is not None:
            Path(args.output).write_text(result.to_json() + "\n", encoding="utf-8")
    if args.plot is not None:
        figure = plot_summary(result)
        figure.savefig(args.plot, dpi=150)
        pyplot().close(figure)


def _summary(result: Report) -> str:
    lines = [str(result)]
    state = getattr(result, "state", None)
    if isinstance(state, MatrixProductState) and 1 < state.num_sites <= LISTED_QUBITS:
        lines.append(f"Bond dimensions: {' '.join(map(str, state.bond_dimensions))}")
    if isinstance(state, ProductState) and max(state.dims) == 2:
        bloch = state.to_bloch().round(4) + 0.0
        lines += ["Bloch vectors", f"  qubit {'x':>8} {'y':>8} {'z':>8}"]
        lines += [
            f"  {qubit:5} {x:8.4f} {y:8.4f} {z:8.4f}"
            for qubit, (x, y, z) in enumerate(bloch[:LISTED_QUBITS])
        ]
        if len(bloch) > LISTED_QUBITS:
            lines.append(f"  and {len(bloch) - LISTED_QUBITS} more: --json gives the whole state")
    return "\n".join(lines)
