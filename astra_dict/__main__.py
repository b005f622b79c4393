"""``python -m astra_dict`` is the ``astra-dict`` command."""

from .cli.main import main

if __name__ == "__main__":
    main()
