"""The ``hypoloc`` command."""
