"""`python -m dask_svecchia` is the `svecchia` command."""

from dask_svecchia.cli import main

if __name__ == "__main__":
    main(prog_name="svecchia")
