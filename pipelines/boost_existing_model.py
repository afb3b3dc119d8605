"""Add the graph to a model that you already have.

    python pipelines/boost_existing_model.py                  # the synthetic accounts in data_samples/
    python pipelines/boost_existing_model.py NODES EDGES --id COL --label COL [--out DIR]

Put your model's score in the node table, and it is one more feature. For labelled nodes it must come from a model
that did not see their labels.
"""

import argparse
from pathlib import Path

import sdcm_dask as sdcm

SAMPLE = Path(__file__).resolve().parents[1] / "data_samples" / "accounts"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="NODES EDGES")
    parser.add_argument("--id", default="account_id")
    parser.add_argument("--label", default="is_fraud")
    parser.add_argument("--positive", help="the label value that means yes")
    parser.add_argument(
        "--features", type=lambda text: text.split(","), help="A,B (default: all other columns)"
    )
    parser.add_argument(
        "--neighbor-hops", type=int, default=0, help="give the linear part the neighbours' means too"
    )
    parser.add_argument("--out", help="save the model and its scores there")
    options = vars(parser.parse_args(argv))
    tables = options.pop("tables") or [SAMPLE / "nodes.parquet", SAMPLE / "edges.parquet"]
    out = options.pop("out")
    if len(tables) != 2:
        parser.error("give a node table and an edge table, or neither")
    try:
        model = sdcm.Boosted().fit(sdcm.prepare(*tables, **options))
        print(model.summary())
        if out:
            model.save(out)
            print(f"The scores are in {out}/scores.parquet")
    except sdcm.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
