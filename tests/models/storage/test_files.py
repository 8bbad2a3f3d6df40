import os
import subprocess
import sys

import pytest

import jaxsurv as js


@pytest.fixture
def saved(pairs, fit, tmp_path):
    fit(pairs).save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def test_a_new_process_prints_and_predicts_the_same(pairs, fit, tmp_path):
    found = fit(pairs, "Surv(time, event) ~ C(group) + center(dose)")
    found.save(tmp_path / "fit.json")
    script = """if True:
        import pandas as pd, jaxsurv as js
        fit = js.load("fit.json")
        print(fit, fit.predict_median(pd.DataFrame({"group": ["b"], "dose": 0.5})).item())
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=tmp_path)
    median = found.predict_median(pairs.head(1).assign(group="b", dose=0.5)).item()
    assert done.stdout.decode().splitlines() == f"{found} {median}".splitlines()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: "", "not a result that jaxsurv saved"),
        (lambda text: "id,time\n1,2\n", "use jaxsurv.read"),
        (lambda text: text.replace('format":3', 'format":4')[:99], "format 4, from a newer"),
        (lambda text: text.replace('"AFTResult"', '"os:system"'), "'os:system', which this"),
        (lambda text: text.replace('"n_events"', '"events"'), "damaged"),
        (lambda text: text.replace('"float64"', '"U999999999"'), "damaged|format lacks"),
        (lambda text: '{"jaxsurv_format": 1, "result": 3}', "damaged"),
        (lambda text: '{"jaxsurv_format": 1, "result": ' + "[" * 10**6, "damaged"),
    ],
)
def test_a_bad_file_is_explained(saved, spoil, message):
    saved.write_text(spoil(saved.read_text()))
    with pytest.raises(js.DataError, match=rf"Cannot load .*fit\.json: .*({message})"):
        js.load(saved)


def test_what_would_not_load_is_not_saved_and_the_old_file_stays(pairs, fit, saved):
    before = saved.read_bytes()
    with pytest.raises(js.DataError, match=r"Cannot save .* holds 'rank'"):
        fit(pairs, "Surv(time, event) ~ group + I(dose.rank())").save(saved)
    assert saved.read_bytes() == before


def test_a_full_disk_leaves_the_old_file_and_no_other(saved, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        js.load(saved).save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_a_missing_folder_is_named(saved):
    with pytest.raises(FileNotFoundError, match=r"absent.fit\.json"):
        js.load(saved).save(saved.parent / "absent" / "fit.json")


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
def test_saving_again_keeps_a_file_private_and_a_link_a_link(saved):
    saved.chmod(0o600)
    link = saved.with_name("link.json")
    link.symlink_to(saved)
    js.load(saved).save(link)
    assert link.is_symlink()
    assert saved.stat().st_mode & 0o777 == 0o600
    with pytest.raises(OSError, match="Not a regular file"):
        js.load(saved).save(saved.parent)
