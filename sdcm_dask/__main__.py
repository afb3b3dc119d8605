"""`python -m sdcm_dask` is the `sdcm` command."""

from sdcm_dask.cli import main

if __name__ == "__main__":
    main(prog_name="sdcm")
