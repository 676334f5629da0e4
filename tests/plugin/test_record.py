from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_flowct.plugin.model.record import Record, call, from_layer


def test_records_join_in_the_order_that_their_steps_need():
    first = Record().define("a", call("np.arange", 3))
    second = first.define("b", call("a.cumsum")).only("b")
    variables = {}
    exec((first | second).script(), variables)
    assert list(second.values) == ["b"] and variables["b"].tolist() == [0, 1, 3]


@given(st.text())
def test_any_name_of_a_file_or_layer_stays_quoted_in_the_script(name):
    layer = SimpleNamespace(name=name, data=np.arange(3), multiscale=False)
    record = Record().define("text", call("np.array", name, dtype="object"))
    record = record.define("total", call("np.sum", from_layer(layer)))
    variables = {"viewer": SimpleNamespace(layers={name: layer})}
    exec(record.script(), variables)
    assert (variables["text"].item(), variables["total"]) == (name, 3)
