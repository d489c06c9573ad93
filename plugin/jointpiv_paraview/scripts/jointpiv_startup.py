"""Imported at the start of ParaView's Python, through a .pth file in the user's site folder.

ParaView 5.11 on Python 3.11, as Debian 12 ships it, loads no Python plugin at all: its loader imports
`inspect.getargspec`, which is gone. This supplies that name when, and only when, the loader is imported,
so other programs that share this Python are unaffected.
"""

import sys


class _Mend:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "paraview.detail.pythonalgorithm":
            import inspect

            vars(inspect).setdefault("getargspec", inspect.getfullargspec)


sys.meta_path.insert(0, _Mend)
