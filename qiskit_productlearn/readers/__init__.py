"""Users' files. Nothing in one is ever executed or unpickled."""
