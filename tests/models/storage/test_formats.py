"""Files that earlier releases wrote still load, and give what they gave then."""

import json

import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models.storage.classes import classes
from tests.models.storage.samples import HERE, numbers

FILES = sorted(HERE.glob("format*/*.json"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_an_old_file_gives_its_numbers(path):
    expected = json.loads((path.parent / "expected").read_text())[path.stem]
    assert_allclose(numbers(js.load(path)), expected, rtol=1e-9)


def test_every_class_that_can_be_saved_has_a_file():
    kept = "".join(path.read_text() for path in FILES)
    assert {"AFTResult", "Check", "Rows"} <= set(classes())
    assert not [tag for tag in classes() if f'"$":"{tag}"' not in kept]
