"""solve_each.py EXPERIMENT...: prints the number of particles that each gives."""

import sys

from paraview import simple

import jointpiv_paraview

jointpiv_paraview.load()
for experiment in sys.argv[1:]:
    solve = simple.JointPIVSolve(Input=simple.JointPIVReader(FileName=experiment))
    solve.UpdatePipeline()
    simple.JointPIVDivergenceFree(Input=simple.OutputPort(solve, 1)).UpdatePipeline()
    print(solve.GetDataInformation().GetNumberOfPoints())
