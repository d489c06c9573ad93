"""What a kill or a full disk leaves of a folder, at any moment of a command."""

import errno
import itertools
import os
import shutil
from contextlib import contextmanager

import pytest


@contextmanager
def snapshots(folder, where):
    """Yields a list, which gets a copy of the folder before each renaming or deletion, as a kill would leave it."""
    copies = []

    def recorded(change):
        def changed(*arguments, **options):
            copies.append(shutil.copytree(folder, where / str(len(copies))))
            return change(*arguments, **options)

        return changed

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, recorded(getattr(os, name)))
        yield copies


@contextmanager
def full_disk(after):
    """The disk is full once so many files have been written."""
    written = itertools.count()

    def sync(_):
        if next(written) >= after:
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        yield
