"""``python -m qiskit_productlearn`` is the ``productlearn`` command."""

import sys

from qiskit_productlearn.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
