"""The learner of matrix product states."""
