"""Classical searches for a good product state. Nothing here proves anything."""
