"""A whole recording on several MPI ranks, with ParaView's own Python and MPI.

    mpiexec -n 4 pvbatch --symmetric campaign.py EXPERIMENT OUTPUT_FOLDER

With --symmetric every rank runs this script, and `jointpiv.run` shares out the pairs and the threads.
It writes what `jointpiv run` writes. Run it again to resume.
"""

import sys

import jointpiv_paraview

if len(sys.argv) != 3:
    sys.exit(__doc__)
jointpiv_paraview.load()  # this also puts jointpiv on the path

import jointpiv  # noqa: E402

try:
    outcomes = jointpiv.run(jointpiv.open_recording(sys.argv[1]), sys.argv[2])
except jointpiv.JointPivError as error:
    sys.exit(f"jointpiv: {error}")
if skipped := [pair for pair, outcome in outcomes.items() if not isinstance(outcome, jointpiv.Report)]:
    sys.exit(f"jointpiv: the pairs {skipped} were skipped. The first: {outcomes[skipped[0]]}")
