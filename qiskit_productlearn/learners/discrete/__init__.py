"""The learners of a finite class of product states."""
