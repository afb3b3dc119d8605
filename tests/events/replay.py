"""Give a scorer a table's events one at a time, and each label at its arrival."""

import numpy as np
import pandas as pd


def replay(scorer, table, cut, columns, changes=None):
    """The probabilities of the events after the `cut`. `columns` name the id, time, label and label's time.

    `changes` maps the number of an event to a function that gives the scorer to go on with.
    """
    id, time, label, arrived = columns
    labels = table[table[label].notna() & (table[arrived] > cut)].sort_values([arrived, time], kind="stable")
    events = table[table[time] > cut].sort_values(time, kind="stable")
    due, given, found = labels[arrived].searchsorted(events[time]), 0, []
    labels = list(zip(labels[id], labels[label], labels[arrived], strict=True))
    for number, event in enumerate(events.drop(columns=[label, arrived]).to_dict("records")):
        if number in (changes or {}):
            scorer = changes[number](scorer)
        for one in labels[given : due[number]]:
            scorer.label(*one)
        given = due[number]
        found.append(scorer.score(event)["probability"][0])
        scorer.observe(event)
    return pd.Series(np.array(found), events[id])
