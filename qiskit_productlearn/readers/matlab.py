"""Read a ``.mat`` file in a process of its own, because a damaged one can crash SciPy's reader."""

import io
import math
import subprocess
import sys

import numpy as np
import scipy.io
import scipy.sparse

REFUSED = 2


def read_mat(data: bytes, max_entries: int) -> np.ndarray:
    """The one array in the file."""
    command = [sys.executable, "-P", "-W", "ignore", __file__, str(max_entries)]
    child = subprocess.run(command, input=data, capture_output=True, check=False)
    if child.returncode == REFUSED:
        raise ValueError(child.stdout.decode())
    if child.returncode:
        raise ValueError("the MATLAB data is cut short or damaged")
    return np.load(io.BytesIO(child.stdout), allow_pickle=False)


def _convert(data: bytes, max_entries: int) -> bytes | str:
    """The array as a ``.npy`` file, or what is wrong with the file."""
    listing = scipy.io.whosmat(io.BytesIO(data))
    # A workspace often holds scalars and strings beside the state.
    sizes = {name: math.prod(shape) for name, shape, kind in listing if kind != "char"}
    names = [name for name, size in sizes.items() if size > 1] or list(sizes)
    if len(names) != 1:
        listed = f" ({', '.join(names[:8])})" * bool(names)
        return f"it holds {len(names)} arrays{listed}: save the one that you mean alone"
    if sizes[names[0]] > max_entries:
        return f"the array has more than {max_entries:,} entries: use a .npy file"
    array = scipy.io.loadmat(io.BytesIO(data), variable_names=names)[names[0]]
    if scipy.sparse.issparse(array):
        array = array.tocsc()
        array.check_format(full_check=True)
        array = array.toarray()
    if array.dtype.kind not in "biufc":
        return f"{names[0]} is a cell array or a struct, not an array of numbers"
    stream = io.BytesIO()
    # MATLAB has no array of one axis.
    np.save(stream, array.ravel() if array.ndim == 2 and 1 in array.shape else array)
    return stream.getvalue()


if __name__ == "__main__":
    answer = _convert(sys.stdin.buffer.read(), int(sys.argv[1]))
    sys.stdout.buffer.write(answer.encode() if isinstance(answer, str) else answer)
    sys.exit(REFUSED if isinstance(answer, str) else 0)
