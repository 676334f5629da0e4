import re

import numpy as np
import pytest
from matplotlib.image import imread

import napari_flowct as fct
from napari_flowct.pipeline.paper import reproduce


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new"
    return folder, reproduce(folder, size=64)


def test_the_tables_hold_our_values_beside_the_published_ones(written):
    cells = np.array(re.findall(r"(\d+\.\d\d) \((\d+\.\d\d)\)", written[1]), float)
    (flow, clean, noisy), published = np.moveaxis(cells.reshape(3, 3, 4, 2), -1, 0)
    assert published[:, 1, 3].tolist() == [1.23, 12.9, 13.39]
    assert (flow[1:, 1] < flow[1:, 0]).all(), "depth helps with rotation and saddle"
    assert (clean[:, 1] < clean[:, 3]).all(), "the true flow helps"
    assert (noisy[:, 0] > clean[:, 0]).all(), "noise hurts"


def test_the_folder_gets_the_tables_and_the_figures(written):
    folder, text = written
    assert (folder / "tables.md").read_text().strip() == text
    figures = [imread(path) for path in folder.glob("*.png")]
    assert len(figures) == 5
    assert all(figure[..., :3].std() > 0.05 for figure in figures)


def test_earlier_results_are_refused_before_any_work(written):
    stages = []
    with (
        fct.watch(lambda *news: stages.append(news)),
        pytest.raises(fct.InputError, match="exists"),
    ):
        reproduce(written[0])
    assert not stages
