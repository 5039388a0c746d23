"""What the user sees of long work: a progress bar, and a log."""

import logging

from tqdm import tqdm

log = logging.getLogger("jaxclf")


def progress_bar(label: str, total: int | None, show: bool | None) -> tqdm:
    """A bar on standard error. With `show=None` it appears on a terminal, after a second."""
    if show is None:
        return tqdm(desc=label, total=total, disable=None, delay=1.0, leave=False)
    return tqdm(desc=label, total=total, disable=not show, leave=False)
