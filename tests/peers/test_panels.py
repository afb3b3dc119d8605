"""PeerEffects in a panel, against statsmodels on columns that are made by hand, and against a plain simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import sdcm_dask as sdcm
from tests.peers.dense import peer_means

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
WAVES = {"id": "id", "label": "y", "period": "wave", "features": ["x"], "directed": True}
LOANS = sdcm.datasets.peer_choices(3, periods=6)


def waves(count=300, seed=0):
    """Ties that change, choices that come and go, blanks and absent rows. As text, wave 10 sorts before wave 9."""
    rng, tables, ties, earlier = np.random.default_rng(seed), [], [], np.zeros(count)
    for wave in ("wave 8", "wave 9", "wave 10", "wave 11"):
        x = rng.normal(1, 2, count)
        pull = peer_means(ties[-1], count) @ earlier if ties else 0
        earlier = 1.0 * (rng.random(count) < expit(0.5 * x + 2 * pull + earlier - 2))
        table = pd.DataFrame({"id": range(count), "wave": wave, "x": x, "y": earlier})
        tables.append(table.assign(y=table["y"].where(rng.random(count) < 0.95))[rng.random(count) < 0.95])
        pairs = pd.DataFrame(rng.integers(count, size=(2 * count, 2)), columns=["src", "dst"])
        ties.append(pairs.query("src != dst").drop_duplicates().assign(wave=wave))
    return tables, ties


def peers_mean(ties, values):
    means = peer_means(ties, 300)
    known = means @ values.notna()
    return pd.Series(means @ values.fillna(0) / np.where(known > 0, known, np.nan))


def loan_means():
    return peer_means(
        pd.concat([LOANS.edges, LOANS.edges.set_axis(["dst", "src"], axis=1)]).drop_duplicates(), 600
    )


@pytest.fixture(scope="module")
def adoption():
    """From rows that end at each household's loan, as they often do."""
    had_loan = LOANS.nodes.groupby("household")["took_loan"].shift(fill_value=0) == 1
    return sdcm.PeerEffects().fit(
        sdcm.prepare(LOANS.nodes[~had_loan], LOANS.edges, **LOANS.options, blocks=2)
    )


def test_a_panel_is_a_logit_on_the_peers_choices_over_the_ties_of_the_period_before():
    (tables, ties), rows = waves(), []
    for before, now, edges in zip(tables, tables[1:], ties, strict=False):
        before = before.set_index("id").reindex(range(300))
        made = {"peers:x": peers_mean(edges, before["x"]).fillna(0), "own_lag": before["y"]}
        peers = peers_mean(edges, before["y"])
        rows.append(
            now.join(pd.DataFrame(made | {"no_peers": 1.0 * peers.isna(), "peers": peers.fillna(0)}), on="id")
        )
    rows, nodes, edges = pd.concat(rows).dropna(), pd.concat(tables), pd.concat(ties)
    graph = sdcm.prepare(nodes.sample(frac=1, random_state=0), edges, **WAVES, blocks=3)
    model = sdcm.PeerEffects(own_lag=True).fit(graph)
    table = model.coefficients_.set_index("term")
    expected = sm.Logit(rows["y"], rows.assign(intercept=1)[table.index]).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": rows["id"]}
    )
    np.testing.assert_allclose(table["estimate"], expected.params, atol=1e-5)
    np.testing.assert_allclose(table["std_error"], expected.bse, rtol=5e-3)
    effects = model.effects_.set_index("term").loc[["x", "peers"]]
    np.testing.assert_allclose(effects["effect"], expected.get_margeff().margeff[[0, -1]], rtol=1e-4)
    np.testing.assert_allclose(effects["std_error"], expected.get_margeff().margeff_se[[0, -1]], rtol=0.02)
    for scores in (model.predict_proba(), model.predict_proba(nodes, edges)):
        found = rows.merge(scores.compute(), on=["id", "wave"])
        np.testing.assert_allclose(found["probability"], expected.predict(), atol=1e-5)
    placebos = model.placebo().set_index("placebo")
    assert len(placebos) == 3 and (placebos["z"].abs() < 3).all()
    contextual = sdcm.PeerEffects(contextual=True, own_lag=True).fit(graph).coefficients_.set_index("term")
    by_hand = sm.Logit(rows["y"], rows.assign(intercept=1)[contextual.index]).fit(disp=0).params
    np.testing.assert_allclose(
        contextual["estimate"][["x", "peers:x", "peers"]], by_hand[["x", "peers:x", "peers"]], atol=0.02
    )


def test_friends_who_are_chosen_for_their_choice_fail_the_placebo_of_future_peers():
    rng, habit = np.random.default_rng(0), np.arange(600) % 2
    nodes = [pd.DataFrame({"id": range(600), "wave": k, "x": rng.normal(size=600)}) for k in range(3)]
    nodes = pd.concat(one.assign(y=rng.random(600) < 0.2 + 0.6 * habit) for one in nodes)
    alike = [{"src": range(600), "dst": 2 * rng.integers(300, size=600) + habit, "wave": k} for k in range(3)]
    model = sdcm.PeerEffects().fit(sdcm.prepare(nodes, pd.concat(map(pd.DataFrame, alike)), **WAVES))
    assert model.placebo().set_index("placebo")["z"]["future peers"] > 4
    assert any("own_lag" in note for note in model.summary().notes)


def test_adoption_fits_the_nodes_that_are_still_at_risk(adoption):
    has_loan = LOANS.nodes.pivot(index="household", columns="month", values="took_loan").to_numpy()
    rows = LOANS.nodes.query("month > 1").assign(peers=(loan_means() @ has_loan[:, :-1]).T.ravel())
    rows = rows[has_loan[:, :-1].T.ravel() == 0]
    terms = rows[["leader", "wealth", "peers"]].join(pd.get_dummies(rows["village"], dtype=float))
    expected = sm.Logit(rows["took_loan"], terms).fit(disp=0).params[:3]
    whole = sdcm.PeerEffects(intervals=False).fit(sdcm.prepare(LOANS.nodes, LOANS.edges, **LOANS.options))
    for model in (adoption, whole):
        np.testing.assert_allclose(
            model.coefficients_.set_index("term")["estimate"][expected.index], expected, atol=1e-5
        )
    assert len(whole.predict().compute()) == len(rows)
    plain = sdcm.prepare(LOANS.nodes, LOANS.edges, **LOANS.options | {"fixed_effects": None})
    assert sdcm.Logit().fit(plain).summary().facts["Choices"].startswith(f"{len(rows) + 600:,} situations")


@pytest.mark.parametrize(("change", "start"), [({"choice": 1}, 1), ({"features": {"leader": 1}}, 3)])
def test_what_if_agrees_with_a_plain_simulation(adoption, change, start):
    result, first, means = adoption._result, LOANS.nodes.query("month == 1"), loan_means()
    intercept, leader, wealth, _, beta = result.layout.units @ result.estimate
    own = (
        intercept
        + result.group_effects[first["village"]]
        + leader * first["leader"]
        + wealth * first["wealth"]
    ).to_numpy()
    chosen, seen = (
        np.arange(600) % 10 == 0,
        LOANS.nodes.query(f"month == {max(start - 1, 1)}")["took_loan"].to_numpy(),
    )

    def final(pushed, seeded):
        rng, has_loan = np.random.default_rng(0), np.tile((seen == 1) | seeded, (1500, 1)).T
        for _ in range(max(start, 2), 7):
            has_loan |= rng.random(has_loan.shape) < expit(pushed[:, None] + beta * (means @ has_loan))
        return has_loan.mean(1)

    after = (
        final(own, chosen)
        if "choice" in change
        else final(own + leader * chosen * (1 - first["leader"].to_numpy()), False)
    )
    rise, found = (
        after - final(own, False),
        adoption.what_if(np.flatnonzero(chosen), **change, start=start, by="period"),
    )
    np.testing.assert_allclose(
        found["change"][-3:], [rise[chosen].sum(), rise[~chosen].sum(), rise.sum()], atol=0.35
    )
    assert (
        found["period"].unique().tolist() == list(range(max(start, 2), 7))
        and (found["lower"] <= found["upper"]).all()
    )
    assert len(sdcm.plots.what_if(found).lines) == 4


def test_the_headers_say_who_names_whom_and_llgr_says_that_it_pools_the_periods():
    nodes, edges = (pd.concat(tables) for tables in waves(60))
    graphs = [sdcm.prepare(nodes, table, **WAVES) for table in (edges, edges.iloc[:, ::-1])]
    pd.testing.assert_frame_equal(
        *(sdcm.PeerEffects(intervals=False).fit(one).coefficients_ for one in graphs)
    )
    assert any("pooled into one network" in note for note in sdcm.LLGR().fit(graphs[0]).summary().notes)
    with pytest.warns(sdcm.InputWarning, match="as if each 'him' names its 'her'"):
        sdcm.prepare(nodes, edges.set_axis(["him", "her", "wave"], axis=1), **WAVES)


def test_periods_that_cannot_be_ordered_or_matched_are_refused():
    tables, ties = waves(60)
    nodes, edges = pd.concat(tables), pd.concat(ties)
    months = {"wave 8": "May", "wave 9": "June", "wave 10": "July", "wave 11": "August"}
    for given, message in [
        (
            (nodes.replace(months), edges.replace(months)),
            "column 'wave', has periods whose order is not clear",
        ),
        ((nodes, edges.replace(months)), "Write the periods the same way in both tables"),
        ((tables[0], edges), "has only the period 'wave 8'"),
    ]:
        with pytest.raises(sdcm.InputError, match=message):
            sdcm.PeerEffects().fit(sdcm.prepare(*given, **WAVES))
    with pytest.warns(sdcm.InputWarning, match="No edge has the period 'wave 9'"):
        sdcm.PeerEffects().fit(sdcm.prepare(nodes, edges.query("wave != 'wave 9'"), **WAVES))
    with pytest.raises(sdcm.InputError, match="Name the periods in"):
        sdcm.prepare(tables[0], edges, id="id", label="y", adoption=True)


@pytest.mark.validate
def test_the_lagged_effect_is_unbiased_and_its_interval_covers():
    found = []
    for seed in range(200):
        data = sdcm.datasets.peer_choices(10, periods=8, seed=seed)
        found.append(
            sdcm.PeerEffects(intervals=False)
            .fit(sdcm.prepare(data.nodes, data.edges, **data.options))
            .coefficients_.iloc[-1]
        )
    table = pd.DataFrame(found)
    print(
        "mean and coverage:",
        mean := table["estimate"].mean(),
        covered := table.eval("lower <= 2 <= upper").mean(),
    )
    assert mean == pytest.approx(2, rel=0.05) and 0.9 <= covered <= 0.98
