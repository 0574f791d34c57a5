"""Other ways to find the closest product state from counts, to compare with."""
