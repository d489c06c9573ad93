"""run_command.py WORD...: the jointpiv command, on ParaView's own Python and libraries."""

import importlib
import sys

import jointpiv_paraview

jointpiv_paraview.load()  # this also puts jointpiv on the path
sys.exit(importlib.import_module("jointpiv.cli.main").main(sys.argv[1:]))
