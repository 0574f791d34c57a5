import pytest
from qiskit import qasm3

from qiskit_productlearn.compilation.equivalence import same_steps

START = 'OPENQASM 3.0; include "stdgates.inc"; qubit[2] q; bit[2] c; h q; c[0] = measure q[0];'
STOP = "c[1] = measure q[1]; if (c[1])"


@pytest.mark.parametrize(
    ("program", "alike", "unlike"),
    [
        ("for int i in [1:2] rx(i) q[0];", "rx(1) q[0]; rx(2) q[0];", "rx(1) q[0]; rx(1) q[0];"),
        ("for int i in [1:2] { x q[0]; break; }", "x q[0];", "x q[0]; x q[0];"),
        ("for int i in [1:2] { x q[0]; continue; h q; }", "x q[0]; x q[0];", "x q[0];"),
        ("if (c[1]) x q; else h q;", "h q;", "x q;"),
        ("if (c == 1) x q;", "if (c[0]) x q;", "if (!c[0]) x q;"),
        ("if (c[0]) x q[0];", "if (c[0]) { box { x q[0]; } }", "if (c[0]) x q[1];"),
        ("if (c[0]) x q;", "if (c[0]) x q; else {}", "if (c[0]) x q; else h q;"),
        ("pow(2) @ t q[0];", "rz(pi / 2) q[0];", "t q[0];"),
        ("gate g a { x a; } g q;", "gate f a { h a; z a; h a; } f q;", "gate g a { y a; } g q;"),
        ("reset q[0];", "barrier q; reset q[0];", ""),
        (
            f"for int i in [1:2] {{ {STOP} break; }}",
            f"for int i in {{1, 2}} {{ {STOP} break; }}",
            f"for int i in [1:2] {{ {STOP} continue; }}",
        ),
    ],
)
def test_only_the_way_of_writing_may_differ(program, alike, unlike):
    program, alike, unlike = (qasm3.loads(START + text) for text in (program, alike, unlike))
    assert same_steps(program, alike)
    assert not same_steps(program, unlike)
