"""Product states, matrix product states and distances between them."""
