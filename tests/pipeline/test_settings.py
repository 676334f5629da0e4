from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_flowct as fct
from napari_flowct.pipeline.settings.options import OPTIONS

VERSION_1 = Path(__file__).parents[1] / "formats" / "version-1.toml"


def test_a_settings_file_of_format_1_still_opens():
    settings = fct.Settings.load(VERSION_1)
    read = dict(settings.read)
    np.testing.assert_allclose(read.pop("angles"), np.arange(4) * np.pi / 4)
    assert read == {
        "beam": "fan",
        "source_to_axis": 100.5,
        "axis_to_detector": 200,
        "unit": "\N{MICRO SIGN}m",
        "flat": "flat.tif",
        "remove_stripes": True,
        "rows": (10, None),
    }
    assert settings.times == (0.5, 1.25)
    assert settings.reconstruct == {"filter": "hann"}
    assert settings.flow == {"method": "horn-schunck", "depth": 3, "static": False}
    assert settings.correct == {"conserve": "mass", "smoothing": 0.25}


def test_a_settings_file_of_format_2_still_opens():
    settings = fct.Settings.load(VERSION_1.with_name("version-2.toml"))
    assert (settings.times, settings.single_scan) == ((0.5, 1.25), True)
    assert settings.read["source_to_axis"] == 100.5
    assert settings.align == {"tilt": False, "shifts": False}
    assert settings.flow == {
        "motion": "steps",
        "smoothness": 12,
        "spacing": 6,
        "rounds": 3,
        "bodies": False,
    }
    assert (settings.reconstruct, settings.correct) == ({"filter": "hann"}, {"neighbors": 2})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_settings_survive_saving_and_a_windows_editor(tmp_path, encoding):
    settings, path = fct.Settings.load(VERSION_1), tmp_path / "s.toml"
    settings.save(path)
    path.write_text(path.read_text("utf-8").replace(" = ", "\xa0=\xa0"), encoding, newline="\r\n")
    assert fct.Settings.load(path).as_table() == settings.as_table()


def test_images_are_saved_beside_the_settings_and_found_again(tmp_path):
    mask = np.eye(4, dtype=bool)
    fct.Settings(flow={"static": mask, "depth": np.int64(2)}).save(tmp_path / "s.toml")
    flow = fct.Settings.load(tmp_path / "s.toml").located().flow
    np.testing.assert_array_equal(np.load(flow["static"]), mask)
    assert flow["depth"] == 2


def test_flats_before_and_after_are_saved_and_found_again(tmp_path):
    (tmp_path / "after.tif").touch()
    fct.Settings(read={"flat": (np.ones(4), "after.tif")}).save(tmp_path / "s.toml")
    flats = fct.Settings.load(tmp_path / "s.toml").located().read["flat"]
    assert flats == (tmp_path / "s-flat-1.npy", tmp_path / "after.tif")


def test_an_experiments_own_file_comes_before_the_one_beside_the_settings(tmp_path):
    for name in "flat.tif", "a/flat.tif", "b/scan.tif":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    settings = fct.Settings(read={"flat": "flat.tif", "dark": "exchange/dark"}, folder=tmp_path)
    assert settings.located(tmp_path / "a/scan.tif").read["flat"] == tmp_path / "a/flat.tif"
    assert settings.located(tmp_path / "b/scan.tif").read == {
        "flat": tmp_path / "flat.tif",
        "dark": "exchange/dark",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[flow]\nsmothness = 1", "'smothness' is not known in .flow.. Did you mean 'smoothness'"),
        ("[corect]", "Did you mean 'correct'"),
        ("center = 3", "belongs under .read."),
        ("[correct]\nmethod = 'fussed'", "correct.method cannot be 'fussed'. Choose one of"),
        ("[correct]\nneighbors = 1.5", "whole number"),
        ("[correct]\nsmoothing = -1", "from 0 to"),
        ("[read]\nremove_drift = 'no'", "true or false"),
        ("[read]\ncenter = 3,5", "line 2.*decimal point"),
        ("[read]\nangles = [0, 1]", "angles_degrees"),
        ("[read]\nrows = '3-9'", "START:STOP"),
        ("[read]\nrows = 3", "START:STOP"),
        ("[flow]\nstatic = true", "static cannot be"),
        ("", "is empty"),
        ("flow = 3", "table"),
        ("times = 'all'", "list of numbers"),
        ("format = 99\n[future]", "format version 99.*Upgrade"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(fct.InputError, match=f"s.toml.*{message}"):
        fct.Settings.load(tmp_path / "s.toml")


def test_every_option_has_help():
    assert [o.name for options in OPTIONS.values() for o in options.values() if not o.help] == []


@pytest.mark.parametrize(
    "text", [r'"D:\new\flat.tif"', r'"D:\\new\\flat.tif"', r"'D:\new\flat.tif'"]
)
def test_a_windows_path_means_itself_however_it_is_quoted(tmp_path, text):
    (tmp_path / "s.toml").write_text(f"[read]\nflat = {text}")
    assert fct.Settings.load(tmp_path / "s.toml").read["flat"] == r"D:\new\flat.tif"


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1))
def test_any_name_comes_back_from_a_file_as_it_was(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "names.toml"
    fct.Settings(read={"dataset": name}).save(path, overwrite=True)
    assert fct.Settings.load(path).read["dataset"] == name
