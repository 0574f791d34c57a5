"""Classical solvers and upper bounds. Nothing here builds a circuit."""
