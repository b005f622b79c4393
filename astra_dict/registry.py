"""Opening a prior file."""

import os

from .archive import damaged, read_archive
from .dictionary import Dictionary
from .mixture import Mixture

KINDS: dict[str, type[Dictionary] | type[Mixture]] = {Dictionary.kind: Dictionary, Mixture.kind: Mixture}


def load_prior(path: str | os.PathLike[str]) -> Dictionary | Mixture:
    """Read a prior that ``prior.save(path)`` wrote."""
    header, arrays = read_archive(path)
    try:
        return KINDS[header["kind"]]._restored(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
