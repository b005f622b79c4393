"""Progress bars."""

from tqdm.auto import tqdm


def progress_bar(total: int | None, label: str, show: bool) -> tqdm:
    """A bar on standard error, to be used in a ``with`` block and advanced with ``update()``."""
    return tqdm(total=total, desc=label, disable=not show, leave=False, dynamic_ncols=True)
