"""The heuristic search that the product-state learners share."""
