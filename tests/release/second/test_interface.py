"""Every call, attribute, flag and config key of the release is still there, with the same defaults."""

import inspect
import re

import click
import pytest

import sdcm_dask as sdcm
from sdcm_dask.cli import main
from tests.release.answers import plain
from tests.release.second.examples import SAVED, nightly_config
from tests.release.test_signatures import parameters, positional


def public_members(owner):
    """By name, without what scikit-learn's base class brings."""
    classes = [base for base in owner.__mro__ if base.__module__.startswith("sdcm_dask")]
    return {name: getattr(owner, name) for base in classes for name in vars(base) if not name.startswith("_")}


def public_names():
    found = {name: getattr(sdcm, name) for name in sdcm.__all__}
    for module in (sdcm.plots, sdcm.datasets):
        found |= {
            f"{module.__name__.rpartition('.')[2]}.{name}": getattr(module, name) for name in module.__all__
        }
    model = sdcm.load_model(SAVED / "formula")
    owners = {name: one for name, one in found.items() if inspect.isclass(one) and name != "Graph"}
    owners["Graph"] = sdcm.Graph
    owners["scorer"] = type(sdcm.open_scorer(SAVED / "kinds"))
    owners["regression table"] = type(sdcm.regression_table(model))
    for owner_name, owner in owners.items():
        found |= {f"{owner_name}.{name}": member for name, member in public_members(owner).items()}
    return found


def test_names_and_signatures(answers):
    found = public_names()
    answers.include("public names", found)
    for name in answers.known["public names"]:
        is_model = inspect.isclass(found[name]) and hasattr(found[name], "fit")
        if not (inspect.isfunction(found[name]) or is_model):
            continue
        now = parameters(found[name])
        then = answers.recall(f"signature of {name}", now)
        assert plain({key: now.get(key) for key in then}) == then, name
        assert positional(now)[: len(positional(then))] == positional(then), name
        assert all(len(now[key]) == 2 or now[key][0].startswith("VAR") for key in now.keys() - then.keys()), (
            name
        )


def test_commands_and_flags(answers):
    answers.include("commands", main.commands)
    for name in answers.known["commands"]:
        declared = main.commands[name].params
        options = {flag: one for one in declared if isinstance(one, click.Option) for flag in one.opts}
        described = {
            flag: {"switch": one.is_flag, "repeats": one.multiple, "off": one.secondary_opts}
            for flag, one in options.items()
        }
        answers.match(f"flags of {name}", described)
        answers.match(
            f"arguments of {name}", [one.nargs for one in declared if isinstance(one, click.Argument)]
        )
        required = [flag for flag, one in options.items() if one.required]
        assert set(required) <= set(answers.recall(f"required flags of {name}", required))
        for flag in answers.known[f"flags of {name}"]:
            if isinstance(options[flag].type, click.Choice):
                answers.include(f"values of {name} {flag}", options[flag].type.choices)


def keys_of(config, section):
    """The keys of a section, as the refusal of an unknown one lists them."""
    place = config
    for name in section.split():
        place = place.setdefault(name, {})
    place["?"] = 1
    with pytest.raises(sdcm.InputError) as refusal:
        sdcm.run_nightly(config)
    return re.search(r"unknown key '\?'\. Its keys are (.*?)\.", str(refusal.value))[1].split(", ")


@pytest.mark.parametrize("section", ["", "accounts", "links card", "edges", "review", "gate", "cluster"])
def test_config_keys(answers, tmp_path, section):
    answers.include(f"keys of [{section}]", keys_of(nightly_config(tmp_path), section))


@pytest.mark.parametrize("name", ["llgr", "boosted", "lcgr", "logit", "latent-class"])
def test_config_keys_of_each_model(answers, tmp_path, name):
    answers.include(f"keys of {name}", keys_of(nightly_config(tmp_path) | {"model": {"name": name}}, "model"))
