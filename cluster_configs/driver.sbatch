#!/usr/bin/env bash
# Runs a svecchia command, with its Dask scheduler, as a job that submits the workers' jobs.
# Submit it from a shared folder, with the Python environment active:
#
#   sbatch driver.sbatch cv runs.zarr --out sweep --cluster cluster.yaml --wait 3600
#
#SBATCH --job-name=svecchia-driver
#SBATCH --output=svecchia-driver-%j.out
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=12:00:00
# Two minutes before the walltime, tell the driver to cancel its workers and stop.
#SBATCH --signal=B:TERM@120

# With exec, that signal reaches the driver and not a shell.
exec svecchia "$@"
