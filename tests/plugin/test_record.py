from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_flowct.plugin.record import FromLayer, Name, Record, call


def test_a_new_step_drops_all_that_was_made_from_the_old_one():
    record = Record().define("a", call("np.arange", 3)).define("other", call("np.ones", 2))
    record = record.define("b", call("a.cumsum")).define("c", call("np.stack", [Name("b")]))
    assert list(record.define("a", call("np.arange", 4)).values) == ["other", "a"]


@given(st.text())
def test_any_name_of_a_file_or_layer_stays_quoted_in_the_script(name):
    layer = SimpleNamespace(name=name, data=np.arange(3))
    record = Record().define("text", call("np.array", name, dtype="object"))
    record = record.define("total", call("np.sum", FromLayer(layer, layer.data)))
    variables = {"viewer": SimpleNamespace(layers={name: layer})}
    exec(record.script(), variables)
    assert (variables["text"].item(), variables["total"]) == (name, 3)
