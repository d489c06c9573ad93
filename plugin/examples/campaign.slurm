#!/bin/bash
# sbatch campaign.slurm EXPERIMENT OUTPUT_FOLDER
# The folder must be one that all nodes share. If the time runs out, submit the same command again.
#SBATCH --job-name=jointpiv
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=12:00:00
#SBATCH --requeue
set -euo pipefail

# Load your site's MPI here, and activate the environment that has jointpiv.
# mpiexec starts one rank for each task of the job. Unbound, a rank's threads can use all of the job's cores.
export NUMBA_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"
mpiexec --bind-to none jointpiv run "$1" -o "$2" --quiet
