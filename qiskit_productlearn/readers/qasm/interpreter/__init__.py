"""Run an OpenQASM 3 syntax tree. Each class adds one job to the one that it derives from."""
