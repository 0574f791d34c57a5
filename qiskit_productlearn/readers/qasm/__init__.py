"""OpenQASM 2 and 3, as people and other tools write them."""
