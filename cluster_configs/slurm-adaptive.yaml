# Short SLURM jobs that come and go with the work, and fit into gaps in a busy queue.
# docs/slurm.md describes every key.
kind: slurm

min_jobs: 0
jobs: 64              # the most at once
cores: 4              # threads of the one worker in each job
memory: 8GB           # for each job
walltime: 01:00:00

# Each worker hands over its results and leaves after 46 to 54 minutes, before SLURM would kill
# it. The stagger keeps them from all leaving at once.
lifetime: 50m
stagger: 4m

# A disk on the compute node, for Dask's own files and numba's compile cache. Variables are
# expanded on that node.
scratch: ${TMPDIR:-/tmp}

# partition: compute
# account: my-project
# interface: ib0      # a network that the driver's node and the compute nodes share

log_dir: svecchia-logs
tls: temporary        # a new key for each run, so that only your own jobs can connect
