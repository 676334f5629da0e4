import h5py
import numpy as np
import pytest
from scipy.io import savemat

from napari_flowct import ConeBeam, FanBeam, InputError, read


def save_73(path, variables):
    """Lay variables out as MATLAB 7.3 does: axes reversed, arrays of structs as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            for field, item in value.items():
                put(struct, field, item)
            kind = "struct"
        elif isinstance(value, list):
            struct = group.create_group(name)
            refs = group.file.require_group("#refs#")
            for field in value[0]:
                items = [[put(refs, str(len(refs)), item[field]).ref] for item in value]
                struct.create_dataset(field, data=items, dtype=h5py.ref_dtype)
            kind = "struct"
        elif isinstance(value, str):
            group[name], kind = np.array([[ord(letter)] for letter in value], "u2"), "char"
        else:
            group[name], kind = np.atleast_2d(value).T.astype(float), "double"
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)


@pytest.fixture(params=[savemat, save_73], ids=["5", "7.3"])
def saved(request, tmp_path):
    def save(**variables):
        request.param(tmp_path / "scan.mat", variables)
        return tmp_path / "scan.mat"

    return save


def struct(sinogram, degrees, **pixel):
    distances = {"distanceSourceOrigin": 400, "distanceSourceDetector": 550, "distanceUnit": "mm"}
    parameters = (
        {"angles": degrees} | distances | (pixel or {"pixelSize": 0.05, "pixelSizePost": 0.2})
    )
    return {"type": "2d", "sinogram": sinogram, "parameters": parameters}


def test_a_heltomo_struct_under_any_name_gives_the_fan(saved, scan, same):
    acquisition = read(saved(Anything=struct(scan.integrals[:, 0], scan.degrees)), center=31.5)
    same(acquisition, scan.integrals[:, 0])
    assert acquisition.geometry == FanBeam(400, 150, 31.5, pixel_size=0.2, unit="mm")


def test_an_older_volume_struct_gives_the_cone(saved, scan, same):
    path = saved(CtData=struct(scan.integrals.transpose(2, 0, 1), scan.degrees, pixelSize=0.1))
    acquisition = read(path, center=31.5)
    same(acquisition)
    assert acquisition.geometry == ConeBeam(400, 150, 31.5, pixel_size=0.1, unit="mm")


def test_an_array_of_structs_is_a_scan_each(saved, scan, same):
    halves = [struct(scan.integrals[s, 0], scan.degrees[s]) for s in (slice(20), slice(20, 40))]
    acquisition = read(saved(Gel=halves), center=31.5)
    same(acquisition, scan.integrals[:, 0])
    assert acquisition.n_scans == 2


def test_plain_arrays_as_radon_leaves_them(saved, scan, same):
    same(read(saved(R=scan.integrals[:, 0].T, theta=scan.degrees)), scan.integrals[:, 0])


def test_a_struct_that_lacks_a_field_says_how_to_go_on(saved, scan, same):
    path = saved(S={"sinogram": scan.integrals, "parameters": {"angles": scan.degrees}})
    with pytest.raises(InputError, match=r"lacks 'distanceSourceOrigin'.*S/sinogram"):
        read(path)
    same(read(path, dataset="S/sinogram", angles="S/parameters/angles"))
