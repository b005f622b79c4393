"""The ``astra-dict`` command."""
