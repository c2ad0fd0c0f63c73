# Workers inside the SLURM job that the driver is already in. Each is started by srun, and no other
# job is submitted. Run the command itself without srun, as in this job script:
#
#   #!/bin/bash
#   #SBATCH --nodes=4 --ntasks-per-node=4 --cpus-per-task=8 --mem-per-cpu=2G --time=04:00:00
#   svecchia fit runs.zarr model.zarr --cluster cluster.yaml
#
# docs/slurm.md describes every key.
kind: allocation

# By default the workers fill the job: each has the cores of a task, and most of their memory.
# workers: 16
# cores: 8
# memory: 12GB

# A disk on the compute node, for Dask's own files and numba's compile cache.
scratch: ${TMPDIR:-/tmp}

# interface: ib0      # a network that the nodes share

log_dir: svecchia-logs
tls: temporary        # a new key for each run, so that only your own workers can connect
