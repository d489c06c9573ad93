"""Run by pvpython: whether the plugin at the given path loads, and the solver with it."""

import importlib
import json
import sys

from paraview import simple

problem = ""
try:
    simple.LoadPlugin(sys.argv[1], remote=False, ns=vars(simple))
    simple.JointPIVReader()
    for module in ("jointpiv.api", "jointpiv.recording.recording", "imagecodecs"):
        importlib.import_module(module)
except Exception as error:
    problem = f"{type(error).__name__}: {error}"
print("jointpiv:" + json.dumps({"problem": problem}))
