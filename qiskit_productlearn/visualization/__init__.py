"""Pictures of results. Needs the ``plot`` extra."""
