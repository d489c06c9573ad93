"""The stages as VTK algorithms. They convert and call; they run in ParaView, and on plain VTK too.

jointpiv's solver is imported where it is used, so that loading the plugin does not load numba.
"""

from jointpiv_paraview.filters.fields import (
    JointPIVDivergenceFree,
    JointPIVFlowFromParticles,
    JointPIVLoads,
    JointPIVPressure,
    JointPIVStatistics,
)
from jointpiv_paraview.filters.imported_tracks import JointPIVFlowFromTracks, JointPIVTrackReader
from jointpiv_paraview.filters.inspecting import JointPIVConvergence, JointPIVImages, JointPIVRig
from jointpiv_paraview.filters.preparing import JointPIVBody, JointPIVCleaning, JointPIVSelfCalibration
from jointpiv_paraview.filters.reader import JointPIVReader
from jointpiv_paraview.filters.results import JointPIVResults
from jointpiv_paraview.filters.solving import (
    JointPIVComparison,
    JointPIVProposals,
    JointPIVSolve,
    JointPIVTomography,
    JointPIVTracks,
)

__all__ = [
    "JointPIVBody", "JointPIVCleaning", "JointPIVComparison", "JointPIVConvergence", "JointPIVDivergenceFree",
    "JointPIVFlowFromParticles", "JointPIVFlowFromTracks", "JointPIVImages", "JointPIVLoads", "JointPIVPressure",
    "JointPIVProposals", "JointPIVReader", "JointPIVResults", "JointPIVRig", "JointPIVSelfCalibration",
    "JointPIVSolve", "JointPIVStatistics", "JointPIVTomography", "JointPIVTrackReader", "JointPIVTracks",
]  # fmt: skip
