"""The methods that the paper compares. Each takes (frames, setup, settings, start, progress) and returns a Result."""

from jointpiv.baselines.sequential import solve_by_matching, solve_sequentially
from jointpiv.baselines.tomographic import solve_by_correlation, solve_variationally
from jointpiv.reconstruction.joint import solve_jointly

METHODS = {
    "joint": solve_jointly,
    "sequential": solve_sequentially,
    "ptv": solve_by_matching,
    "mart": solve_by_correlation,
    "variational": solve_variationally,
}
