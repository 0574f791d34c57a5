"""The closest product state to a state that is known exactly."""
