"""The file that ParaView loads. It finds jointpiv, and declares the filters."""

import sys
from pathlib import Path

# An installed copy has its libraries beside it, and a checkout its sources. They go last, so ParaView's own win.
_ROOT = Path(__file__).resolve().parent.parent
_FOLDERS = (_ROOT / "startup", _ROOT / "site") if (_ROOT / "site").is_dir() else (_ROOT, _ROOT.parent / "solver")
sys.path += [str(folder) for folder in _FOLDERS if str(folder) not in sys.path]
if (_ROOT / "compiler").is_dir() and str(_ROOT / "compiler") not in sys.path:  # the system's numba is too old, if any
    sys.path.insert(0, str(_ROOT / "compiler"))

import jointpiv  # noqa: E402
from jointpiv_paraview import client, filters  # noqa: E402
from jointpiv_paraview.proxies import declare  # noqa: E402

paraview_plugin_name = "JointPIV"
paraview_plugin_version = jointpiv.__version__

globals().update({name: declare(getattr(filters, name), __name__) for name in filters.__all__})
client.watch_sessions()
