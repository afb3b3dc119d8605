"""One block's maths on arrays: no Dask, no files, no pandas."""
