# Eight PBS jobs from start to finish. This kind has been tested against stand-ins for
# qsub and qstat, and not on a real cluster. docs/slurm.md describes every key.
kind: pbs

jobs: 8
cores: 8              # threads of the one worker in each job
memory: 16GB          # for each job
walltime: 04:00:00

# In place of the usual request, if your site needs more in it:
# resources: select=1:ncpus=8:mem=16gb:model=rome

# A disk on the compute node, for Dask's own files and numba's compile cache.
scratch: ${TMPDIR:-/tmp}

# partition: normal   # the queue
# account: my-project
# interface: ib0      # a network that the driver's node and the compute nodes share

log_dir: svecchia-logs
tls: temporary        # a new key for each run, so that only your own jobs can connect

# More options for qsub, and shell lines to run before the worker starts:
# directives:
#   - -l place=free
# prologue:
#   - module load python
