# A fixed allocation: eight SLURM jobs from start to finish. Work begins when the first one runs,
# and a job that ends early is replaced. docs/slurm.md describes every key.
kind: slurm

jobs: 8
cores: 8              # threads of the one worker in each job
memory: 16GB          # for each job
walltime: 04:00:00

# A disk on the compute node, for Dask's own files and numba's compile cache.
scratch: ${TMPDIR:-/tmp}

# partition: compute
# account: my-project
# interface: ib0      # a network that the driver's node and the compute nodes share

log_dir: svecchia-logs
tls: temporary        # a new key for each run, so that only your own jobs can connect

# More options for sbatch, and shell lines to run before the worker starts:
# directives:
#   - --qos=normal
# prologue:
#   - module load python
