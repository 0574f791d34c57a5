"""Valid OpenQASM 3, each program beside a plain one that prepares the same state."""

START = (
    'OPENQASM 3.0; include "stdgates.inc"; qubit[4] q; bit[3] c; U(1, 2, 3) q[0];'
    " U(2, 1, 0.5) q[1]; U(1.4, 0.2, 1) q[2]; U(0.7, 3, 2) q[3]; cx q[0], q[1]; cx q[2], q[3];\n"
)
# The plain programs measure the same qubits, and then use them as controls.
READ = "c[0] = measure q[0]; c[1] = measure q[1];"
KEEP = "z q[0]; z q[1];"


def _feed(program, plain):
    return READ + program + KEEP, READ + plain + KEEP


PROGRAMS = {
    "constants": ("const int n = 2; const float t = pi / n; ry(t) q[n + 1];", "ry(pi/2) q[3];"),
    "functions": (
        "ry(2 * arccos(sqrt(0.25))) q[0]; rx(exp(log(2)) + mod(7, 4) + floor(1.5)) q[1];",
        "ry(2*pi/3) q[0]; rx(6) q[1];",
    ),
    "powers": (
        "rx(2 ** 3 - pow(2, 2) + 7 % 4) q[0]; ry(τ / 8) q[1];",
        "rx(7) q[0]; ry(pi/4) q[1];",
    ),
    "loop indices": (
        "for int i in [0:2] { cry(pi / 2 ** (i + 1)) q[i], q[i + 1]; }",
        "cry(pi/2) q[0], q[1]; cry(pi/4) q[1], q[2]; cry(pi/8) q[2], q[3];",
    ),
    "falling loop": ("for int i in [3:-2:0] cx q[i], q[i - 1];", "cx q[3], q[2]; cx q[1], q[0];"),
    "set loop": ("for float t in {0.5, 1.25} { rx(t) q[0]; }", "rx(1.75) q[0];"),
    "break and continue": (
        "for int i in [0:9] { if (i == 1) continue; if (i > 2) break; h q[i]; }",
        "h q[0]; h q[2];",
    ),
    "while": ("int i = 0; while (i < 2) { h q[i]; i += 1; }", "h q[0]; h q[1];"),
    "arrays": (
        "array[float[64], 2, 2] t = {{0.1, 0.2}, {0.3, 0.4}}; t[0, 1] = 1.0;"
        "for int i in [0:sizeof(t, 0) - 1] { ry(t[i, 1 - i]) q[i]; }",
        "ry(1) q[0]; ry(0.3) q[1];",
    ),
    "bits of a number": (
        'uint[4] a = 5; bit[2] s = "10"; for int i in [0:1] { if (bool(a[i])) x q[i];'
        " if (s[i]) h q[i + 2]; }",
        "x q[0]; h q[3];",
    ),
    "slices": (
        "let ends = q[{0, 3}]; h ends; cx q[0:1], q[2:3]; t q[-1]; s q[2:-1];",
        "h q[0]; h q[3]; cx q[0], q[2]; cx q[1], q[3]; t q[3]; s q[2]; s q[3];",
    ),
    "subroutine": (
        "def half(float t) -> float { return t / 2; }"
        "def turn(qubit[2] r, float t) { cry(half(t)) r[1], r[0]; } turn(q[1:2], 3);",
        "cry(1.5) q[2], q[1];",
    ),
    "controlled phase": (
        "gate g a { gphase(0.7); x a; } ctrl @ g q[0], q[2]; ctrl @ gphase(0.2) q[1];",
        "cx q[0], q[2]; p(0.7) q[0]; p(0.2) q[1];",
    ),
    "modifiers": (
        "negctrl @ ctrl @ inv @ s q[0], q[1], q[2]; pow(0.5) @ x q[3]; pow(-2) @ t q[1];",
        "x q[0]; ctrl @ cp(-pi/2) q[0], q[1], q[2]; x q[0]; sx q[3]; sdg q[1];",
    ),
    "functions in a gate": ("gate g(t) a { ry(2 * arcsin(t)) a; } g(0.5) q[0];", "ry(pi/3) q[0];"),
    "constant switch": (
        "int i = 2; switch (i) { case 0, 1 { x q[0]; } case 2 { h q[1]; } default { y q[0]; } }",
        "h q[1];",
    ),
    "bit equals 1": _feed("if (c[0] == 1) h q[2];", "ch q[0], q[2];"),
    "not equal": _feed("if (c != 2) h q[2];", "h q[2]; negctrl @ ctrl @ h q[0], q[1], q[2];"),
    "greater": _feed("if (c > 1) h q[2]; else x q[3];", "ch q[1], q[2]; negctrl @ x q[1], q[3];"),
    "cast": _feed("if (uint[2](c[0:1]) <= 2) h q[2];", "h q[2]; ctrl @ ch q[0], q[1], q[2];"),
    "logic": _feed("if (c[0] && !c[1]) h q[2];", "ctrl @ negctrl @ h q[0], q[1], q[2];"),
    "parity": _feed("if (c[0] ^ c[1]) x q[2];", "cx q[0], q[2]; cx q[1], q[2];"),
    "measured switch": _feed(
        "switch (int(c)) { case 1, 3 { h q[2]; } case 2 { y q[2]; } default { x q[3]; } }",
        "ch q[0], q[2]; negctrl @ cy q[0], q[1], q[2]; negctrl(2) @ x q[0], q[1], q[3];",
    ),
    "measured angle": _feed("ry(0.4 * int(c)) q[2];", "cry(0.4) q[0], q[2]; cry(0.8) q[1], q[2];"),
    "measured variable": _feed("int n = popcount(c); if (n == 2) x q[2];", "ccx q[0], q[1], q[2];"),
    "computed bit": _feed("c[2] = c[0] & c[1]; if (c[2]) x q[2];", "ccx q[0], q[1], q[2];"),
    "measuring subroutine": (
        "def read(qubit a) -> bit { return measure a; } c[0] = read(q[0]);"
        "if (c[0]) h q[2]; if (read(q[1])) h q[3];" + KEEP,
        READ + "ch q[0], q[2]; ch q[1], q[3];" + KEEP,
    ),
    "overwritten condition": (
        "c[0] = measure q[0]; if (c[0]) { c[0] = measure q[0]; x q[0]; }",
        "reset q[0];",
    ),
    "measurements at the end": (
        "def read(qubit[4] r) -> bit[4] { bit[4] b; b = measure r; return b; } bit[4] m = read(q);",
        "",
    ),
    "classical subroutine": _feed(
        "def odd(bit[3] b) -> bool { int n = 0; for bit x in b { if (x) n += 1; } return n % 2; }"
        "if (odd(c)) x q[2];",
        "cx q[0], q[2]; cx q[1], q[2];",
    ),
    "mutable array": (
        "array[int[8], 2] a = {0, 1}; def bump(mutable array[int[8], 2] b) { b[0] += 3; }"
        "bump(a); cx q[a[0]], q[a[1]]; end; x q[0];",
        "cx q[3], q[1];",
    ),
    "a gate with a standard name": (
        "gate rzz(t) a, b { ry(t) a; } gate store a, b { rzz(1) b, a; }"
        "ctrl @ store q[0], q[1], q[2]; inv @ rzz(2) q[3], q[0]; store q[2], q[1];",
        "cry(1) q[0], q[2]; ry(-2) q[3]; ry(1) q[1];",
    ),
    "timing": ("duration d = 2 * 50ns; box { delay[d + 1us] q; h q[0]; } barrier;", "h q[0];"),
}
