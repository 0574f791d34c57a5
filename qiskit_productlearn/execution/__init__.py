"""Submit batches and collect their bits. Nothing here interprets them."""
