"""Files that earlier releases wrote still load, and give what they gave then."""

import json

import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models.report import Reportable
from jaxsurv.models.storage.classes import CLASSES, class_of, tag_of
from tests.models.storage.samples import HERE, numbers

FILES = sorted(HERE.glob("format*/*.json"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_an_old_file_gives_its_numbers(path):
    expected = json.loads((path.parent / "expected").read_text())[path.stem]
    assert_allclose(numbers(js.load(path)), expected, rtol=1e-9)


def test_every_public_result_has_a_tag_and_every_tag_a_file():
    public = [value for name in js.__all__ if isinstance(value := getattr(js, name), type)]
    assert all(tag_of(kind) for kind in public if issubclass(kind, Reportable))
    kept = "".join(path.read_text() for path in FILES)
    for tag in CLASSES:
        assert tag_of(class_of(tag)) == tag
        assert f'"$":"{tag}"' in kept
