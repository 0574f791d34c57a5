"""The gate that packs light strings into a register, and the circuits behind it."""
