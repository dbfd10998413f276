"""mpilr beside other libraries: NumPy, xarray, Matplotlib and type checkers."""

import pickle
import re
import sys

import numpy as np
import pytest
import xarray
from cases import cavity
from commands import MPIEXEC, ROOT, execute, run
from matplotlib.figure import Figure

import mpilr
from mpilr.fileformat import StoredFactor


@pytest.fixture(scope="module")
def flow():
    return mpilr.solve(cavity((300, 200)))


def poisson(f, box=((0, 1), (0, 1))):
    return mpilr.PoissonSolver([400, 300], box=box).sample(f)


def test_numpy_takes_fields(flow):
    for field in (flow["u"], flow["speed"]):
        array = np.asarray(field)
        assert (array.dtype, array.shape) == (float, np.shape(field))
        for function in (np.max, np.min, np.sum, np.mean, np.argmax, np.abs, np.linalg.norm):
            np.testing.assert_allclose(function(field), function(array))
        np.testing.assert_allclose(np.max(field, axis=0), array.max(axis=0))
        np.testing.assert_allclose(np.stack([array - field, field]), [0 * array, array])
    assert isinstance(np.float64(2) - flow["u"], mpilr.Tucker)
    assert isinstance(flow["speed"] - np.float64(2), np.ndarray)
    assert np.max(mpilr.PoissonSolver([2**16] * 3).sample("x*y*z")) == pytest.approx(1, rel=1e-4)


def test_numpy_gives_arrays_for_quotients_and_powers(solved):
    case = {"equation": "poisson", "grid": {"cells": [6, 4]}, "source": {"f": 1}}
    for field in (mpilr.solve(case)["u"], solved(case)["u"]):
        array, half = field[...], np.float64(0.5)
        for operation in [
            *(np.abs, np.sqrt, np.reciprocal),
            lambda a: np.divide(1, a),
            lambda a: np.divide(a, a),
            lambda a: np.power(a, 0.5),
            lambda a: np.ones((6, 4)) / a,
            lambda a: a / np.ones((6, 4)),
            lambda a, half=half: half / a,
            lambda a, half=half: half**a,
            lambda a, half=half: a**half,
        ]:
            found = operation(field)
            assert type(found) is np.ndarray
            np.testing.assert_allclose(found, operation(array))


def test_the_two_norms_keep_their_meanings(solved):
    case = {
        "equation": "poisson",
        "grid": {"cells": [6, 4]},
        "boundary": {"default": {"dirichlet": 2}},
    }
    assert mpilr.solve(case)["u"].norm() == pytest.approx(2 * np.sqrt(24))
    assert solved(case)["u"].norm() == pytest.approx(2)


def test_reprs_say_what_things_are(flow, solved):
    for thing, words in [
        (flow, "Solution: stokes on 300 x 200 cells, converged; fields: u, v, p; derived: speed"),
        (flow["u"], r"ranks \(\d+, \d+\), on 301 x 200 points \(x nodes, y centres\) in \[0, 1\]"),
        (flow["speed"], "Field 'speed' on 300 x 200 points"),
        (solved(cavity(4)), "Result .*0.h5.*stokes on 4 x 4"),
        (
            mpilr.StokesSolver([4, 5], shift=3),
            "4 x 5 cells, viscosity=1.0, shift=3.0.*xmin no-slip",
        ),
    ]:
        assert re.search(words, repr(thing))


@pytest.mark.commands
def test_a_misspelt_name_fails_type_checking(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "typo.py").write_text("import mpilr\nmpilr.solve({})\nmpilr.slove({})\n")
    report = execute([sys.executable, "-m", "mypy", tmp_path / "typo.py"], ROOT).stdout
    assert re.search(r'typo.py:3: .*no attribute "slove".*\nFound 1 error', report)


@pytest.mark.parametrize("name", ["result-v1.h5", "dense-result-v1.h5", "plate-v1.h5"])
def test_xarray_opens_every_field(name):
    path = ROOT / "tests" / "data" / name
    with mpilr.open(path) as result, xarray.open_dataset(path, engine="mpilr") as dataset:
        assert list(dataset) == result.keys()
        for key, array in pickle.loads(pickle.dumps(dataset)).items():
            whole, (x, y) = result[key][...], array.dims
            np.testing.assert_array_equal(array[x], result[key].coordinates[0])
            picked = array.isel({x: [3, 1], y: slice(None, None, -2)})
            np.testing.assert_allclose(picked, whole[[3, 1], ::-2], atol=1e-12)
            np.testing.assert_allclose(array[2, 1], whole[2, 1], atol=1e-12)
        assert dataset[list(result.stored)[-1]].dims == ("x", "y")


def test_xarray_reads_only_the_rows_of_a_slice(solved, monkeypatch):
    case = {"equation": "poisson", "grid": {"cells": [65536] * 3}}
    path, counts, rows = (
        solved(case | {"source": {"f": "sin(pi*x)*sin(pi*y)*sin(pi*z)"}}).path,
        [],
        StoredFactor.rows,
    )
    monkeypatch.setattr(StoredFactor, "rows", lambda s, i: counts.append(len(i)) or rows(s, i))
    with xarray.open_dataset(path, engine="mpilr") as dataset:
        assert not counts
        middle = dataset["u"].sel(z=0.5, method="nearest")[::4096, 32768]
        assert float(middle.max()) == pytest.approx(1 / (3 * np.pi**2))
    assert sum(counts) == 18


def test_a_periodic_flow_in_xarray(solved):
    case = cavity((8, 6))
    case["boundary"] |= {"xmin": "periodic", "xmax": "periodic"}
    with xarray.open_dataset(solved(case).path, engine="mpilr") as dataset:
        assert dataset["streamfunction"].shape == (9, 7)
        assert dataset["u"].dims == ("x_node", "y")


@pytest.mark.parametrize(
    "keyword",
    [
        "decode_cf",
        "decode_times",
        "decode_timedelta",
        "decode_coords",
        "mask_and_scale",
        "concat_characters",
        "use_cftime",
    ],
)
def test_xarray_takes_the_decoder_keywords(keyword):
    path = ROOT / "tests" / "data" / "result-v1.h5"
    with mpilr.open(path) as result:
        for choice in (False, True):
            with xarray.open_dataset(path, engine="mpilr", **{keyword: choice}) as dataset:
                np.testing.assert_allclose(dataset["p"], result["p"][...], atol=1e-12)


def test_a_dataset_never_shows_a_file_that_replaced_its_own(tmp_path):
    path = tmp_path / "a.h5"
    mpilr.save(path, {"c": poisson(1)})
    with (
        xarray.set_options(file_cache_maxsize=1),
        xarray.open_dataset(path, engine="mpilr", cache=False) as dataset,
    ):
        mpilr.save(path, {"c": poisson(2)}, overwrite=True)
        assert float(dataset["c"][0, 0]) == pytest.approx(1)
        with xarray.open_dataset(path, engine="mpilr") as newer:  # Makes xarray close the first.
            assert float(newer["c"][0, 0]) == pytest.approx(2)
        for stale in (dataset, pickle.loads(pickle.dumps(dataset))):
            with pytest.raises(mpilr.InputError, match="changed since the dataset was opened"):
                stale["c"].load()
    assert float(newer["c"][0, 0]) == pytest.approx(2)  # Its own file is opened again.
    newer.close()


def images(figure):
    return [panel.images[0] for panel in figure.axes if panel.images]


def test_the_overview_is_all_physics_in_even_panels(flow):
    figure = mpilr.plot(flow)
    figure.draw_without_rendering()
    assert [p.get_title() for p in figure.axes] == [
        "streamlines and speed",
        "pressure",
        "vorticity",
    ]
    assert np.ptp([panel.get_position().size for panel in figure.axes], axis=0).max() < 1e-6
    assert images(figure)[1].colorbar.extend == "both"  # The corners are singular.


@pytest.mark.parametrize("width", [0.2, 0.03, 0.015])
def test_a_smooth_field_is_never_clipped(width):
    (image,) = images(mpilr.plot(poisson(f"0.01*x + 1/(1 + ((x-0.4)^2 + (y-0.5)^2)/{width}^2)")))
    assert image.get_clim() == (image.get_array().min(), image.get_array().max())


def test_every_kind_of_source_is_drawn(flow, tmp_path):
    flow.save(tmp_path / "a.h5")
    figure = Figure()
    sources = [
        (tmp_path / "a.h5", "p"),
        (flow, "p"),
        (flow["p"], None),
        ({"p": flow["p"] + 0}, None),
    ]
    for panel, (source, name) in zip(figure.subplots(1, 4), sources, strict=True):
        assert mpilr.plot(source, field=name, ax=panel, range=(-3, 5)) is figure
    for image in images(figure):
        assert image.get_clim() == (-3, 5)
        np.testing.assert_allclose(image.get_array(), images(figure)[0].get_array(), atol=1e-5)
    assert mpilr.plot(flow["vorticity"]).axes[0].get_title() == "vorticity"
    assert len(mpilr.plot(flow, history=True).axes[0].lines[0].get_ydata()) == flow.iterations
    for options in ({"range": (1, 0)}, {"window": [[0, 2], [0, 1]]}, {"slice": ("z", 0)}):
        with pytest.raises(mpilr.InputError, match=f"{next(iter(options))}: "):
            mpilr.plot(flow, **options)


def test_a_stretched_or_too_fine_picture_is_marked():
    long = poisson("x*y", [[0, 60], [0, 1]])
    assert "y is stretched 10 times" in mpilr.plot(long).axes[0].get_xlabel()
    assert "only 2 × 90 cells" in mpilr.plot(long, window=[[0, 0.3], [0, 0.3]]).axes[0].get_xlabel()


@pytest.mark.commands
def test_the_commands_take_saved_fields(flow, tmp_path):
    mpilr.save(tmp_path / "a.h5", {"u": flow["u"] + 0, "v": flow["v"], "T": flow["p"] * flow["p"]})
    assert re.search(r"field T .*no error bound\n", run("info", tmp_path / "a.h5").stdout)
    value = float(run("probe", tmp_path / "a.h5", "T", "--at", "0.3,0.6").stdout)
    assert value == pytest.approx(flow["p"].at(0.3, 0.6) ** 2, rel=1e-3)
    for command in ("plot", "export"):
        assert "wrote" in run(command, tmp_path / "a.h5").stdout


@pytest.mark.commands
def test_the_unsteady_example_on_two_processes():
    """Its first-order steps end near where the stepper's do."""
    script = (
        "import unsteady; *_, (u, _, _) = unsteady.cavity(64, step=0.05, steps=20); "
        "print(unsteady.taylor_green(), u.at(0.5, 0.7))"
    )
    output = execute([*MPIEXEC, "-n", 2, sys.executable, "-B", "-c", script], ROOT / "examples")
    rate, u = map(float, re.findall(r"-?\d\.\d+", output.stdout)[:2])
    case = cavity(64) | {"equation": "navier-stokes", "viscosity": 0.01, "time": {"end": 1}}
    assert rate == pytest.approx(0.2, rel=2e-3)
    assert u == pytest.approx(mpilr.solve(case)["u"].at(0.5, 0.7), rel=0.03)
