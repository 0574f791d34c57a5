"""The ``productlearn`` command."""
