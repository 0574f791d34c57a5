"""What passes between a planner and its source: batches, the budget and the calibration."""
