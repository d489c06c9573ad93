"""Run at the start of ParaView's Python, through a .pth file in the user's site folder.

Other programs share that folder, and so may other versions of ParaView. So it acts only when the modules of the
ParaView that it was installed for are imported, or the plugin's own.
"""

import os
import sys

_FOLDER = os.path.dirname(__file__)


def _is_ours() -> bool:
    try:
        import paraview
    except ImportError:
        return False
    return os.path.basename(os.path.dirname(_FOLDER)).startswith(f"paraview-{paraview.__version__}-python-")


class _Hooks:
    @classmethod
    def find_spec(cls, name: str, path: object = None, target: object = None) -> object:
        if name == "paraview.detail.pythonalgorithm":
            import inspect

            # ParaView 5.11 imports this, which Python 3.11 removed. Without it, no Python plugin loads.
            vars(inspect).setdefault("getargspec", inspect.getfullargspec)
        if name not in ("paraview.simple", "jointpiv_paraview") or not _is_ours():
            return None
        if _FOLDER not in sys.path:
            sys.path.append(_FOLDER)
        if name != "paraview.simple":
            return None
        finders: list = [finder for finder in sys.meta_path if finder is not cls and hasattr(finder, "find_spec")]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in finders)), None)
        if spec is not None:
            spec.loader = _WithPlugin(spec.loader)
        return spec


class _WithPlugin:
    """Loads `paraview.simple` and then the plugin, as a traced script expects the filters to be there."""

    def __init__(self, loader: object) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: object) -> None:
        self._loader.exec_module(module)  # type: ignore[attr-defined]
        try:
            import jointpiv_paraview

            jointpiv_paraview.load({})
        except Exception as error:  # a script that never uses jointpiv must go on
            print(f"jointpiv's plugin did not load ({error}). Run 'jointpiv doctor'.", file=sys.stderr)


sys.meta_path.insert(0, _Hooks)  # type: ignore[arg-type]
