"""The test run holds no real cloud credentials, and never asks a metadata service for any."""

import json
import os
import subprocess
import sys

import pytest

AT_COLLECTION = dict(os.environ)


def in_a_subprocess():
    script = "import json, os; print(json.dumps(dict(os.environ)))"
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


@pytest.mark.parametrize("read", [AT_COLLECTION.copy, in_a_subprocess], ids=["before fixtures", "subprocess"])
def test_credentials_are_dummies_and_the_metadata_lookup_is_off(read):
    cloud = {name: value for name, value in read().items() if name.startswith(("AWS_", "NO_GCE"))}
    assert cloud["AWS_ACCESS_KEY_ID"] == cloud["AWS_SECRET_ACCESS_KEY"] == "test"
    assert cloud["AWS_EC2_METADATA_DISABLED"] == cloud["NO_GCE_CHECK"] == "true"
    assert cloud["AWS_CONFIG_FILE"] == cloud["AWS_SHARED_CREDENTIALS_FILE"] == os.devnull
    assert not {"AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"} & set(cloud)
