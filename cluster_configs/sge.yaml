# Eight Grid Engine jobs from start to finish. This kind has been tested against stand-ins for
# qsub and qstat, and not on a real cluster. docs/slurm.md describes every key.
kind: sge

jobs: 8
cores: 8              # threads of the one worker in each job
memory: 16GB          # for each job
walltime: 04:00:00

parallel_environment: smp   # one that keeps a job's cores on one node; see qconf -spl
# resources: h_vmem=4G      # for each core, if your site does not count memory by mem_free

# A disk on the compute node, for Dask's own files and numba's compile cache.
scratch: ${TMPDIR:-/tmp}

# partition: normal   # the queue
# account: my-project
# interface: ib0      # a network that the driver's node and the compute nodes share

log_dir: svecchia-logs
tls: temporary        # a new key for each run, so that only your own jobs can connect

# More options for qsub, and shell lines to run before the worker starts:
# directives:
#   - -l arch=lx-amd64
# prologue:
#   - module load python
