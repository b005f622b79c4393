"""Opening a prior file."""

import os

from .archive import damaged, read_archive
from .dictionary import Dictionary


def load_prior(path: str | os.PathLike[str]) -> Dictionary:
    """Read a prior that ``prior.save(path)`` wrote."""
    header, arrays = read_archive(path)
    try:
        return Dictionary._restored(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
