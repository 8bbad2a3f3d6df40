"""Files that earlier releases wrote still load, and give what they gave then."""

import dataclasses
import json

import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models.catalogue import results
from jaxsurv.storage import schema
from tests.models.storage.samples import HERE, numbers

FILES = sorted(HERE.glob("format*/*.json"))
CLASSES = results() | {tag: kind for tag, (kind, _) in schema.DATA.items()}
del CLASSES["Result"]  # every fit is of one of its subclasses


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_an_old_file_gives_its_numbers(path):
    expected = json.loads((path.parent / "expected").read_text())[path.stem]
    # Before format 3, this model made no predictions.
    predictions = path.stem != "huang_wang" or path.parent.name not in ("format1", "format2")
    assert_allclose(numbers(js.load(path), predictions=predictions), expected, rtol=1e-9)


@pytest.mark.parametrize("tag", CLASSES)
def test_every_class_that_can_be_saved_has_a_file_and_loses_no_field(tag):
    assert any(f'"$":"{tag}"' in path.read_text() for path in FILES)
    fields = {field.name for field in dataclasses.fields(CLASSES[tag])}
    assert set(schema.layout(CLASSES[tag])[1].values()) == fields


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_file_of_any_format_is_saved_again_whole_and_with_the_keys_of_today(path, tmp_path):
    loaded = js.load(path)
    loaded.save(tmp_path / "again.json")
    assert js.load(tmp_path / "again.json").summary() == loaded.summary()
    today = HERE / f"format{schema.FORMAT}" / path.name
    keys = [json.loads(p.read_text())["result"].keys() for p in (tmp_path / "again.json", today)]
    assert keys[0] == keys[1]


def test_an_old_joint_fit_gives_its_terminal_part_the_rows_but_lacks_its_correction():
    fit = js.load(HERE / "format1" / "recurrent_aft.json")
    assert fit.terminal._rows.event.sum() == fit.terminal.n_events
    with pytest.raises(ValueError, match=r"earlier release, without its correction"):
        fit.influence(corrected=True)
