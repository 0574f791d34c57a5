"""The search and the proofs that the product-state learners share."""
