"""What a fraud team would run without this package: LightGBM on the features, with or without neighbour means.

They get the settings, folds and stopping rule of `Boosted`'s own trees.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.model_selection import StratifiedKFold

from sdcm_dask.boosting.trees import Forest, Labels, grow

FOLDS = 5


def lightgbm_probabilities(features: pd.DataFrame, labels: pd.Series) -> pd.Series:
    """The mean of five models, for every row of `features`. `labels` are those that train."""
    words = [not pd.api.types.is_numeric_dtype(features[name]) for name in features]
    columns = [
        pd.factorize(features[name], sort=True)[0] if text else features[name].astype(float)
        for name, text in zip(features, words, strict=True)
    ]
    matrix, fold = np.column_stack(columns), np.empty(len(labels), int)
    for number, (_, rows) in enumerate(
        StratifiedKFold(FOLDS, shuffle=True, random_state=0).split(labels, labels)
    ):
        fold[rows] = number
    seen = matrix[features.index.get_indexer(labels.index)]
    outcomes = Labels(labels.to_numpy(np.int8), np.ones(len(labels)), fold)
    grown = grow(
        lambda _, rows: seen[rows], outcomes, FOLDS, np.flatnonzero(words).tolist(), seed=0, threads=2
    )
    return pd.Series(expit(Forest(grown.texts).each(matrix, threads=2).mean(0)), features.index)
