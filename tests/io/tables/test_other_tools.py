"""Each tool's origin and first frame. The first spot is in frame 4, at x = 12 and y = 30 pixels."""

import gzip
import inspect
import json
import pickle
import struct
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tifffile
from numpy.testing import assert_allclose
from scipy import ndimage
from table_samples import assert_identical, fitted_table, quietly, read_text

import napari_psfit as psfit
from napari_psfit.io.tables import check_output, is_table, read_attrs

EXPORT = (
    "id,frame,x [nm],y [nm],sigma [nm],intensity [photon],offset [photon],bkgstd [photon],"
    "uncertainty_xy [nm]\n"
)
NIS = "X\tY\tChannel\tWidth\tBG\tLength\tArea\tFrame\r\n"
TRACKMATE = "LABEL,ID,POSITION_X,POSITION_Y,FRAME\n" + "Label,Spot ID,X,Y,Frame\n" * 2
PALMTRACER = (
    "Width\tHeight\tnb_Planes\tnb_Points\tPixel_Size(um)\n64\t64\t9\t1\t0.1\n"
    "id\tPlane\tIndex\tIntegrated_Intensity\tCentroidX(px)\tCentroidY(px)\tCentroidZ(um)\n"
    "1\t5\t1\t900\t12\t30\t-0.12\n"
)
DOM = (
    " ,X_(px),Y_(px),Frame_Number,X_(nm),X_loc_error(nm),Y_(nm),SD_X_(nm),IntegratedInt\n"
    "1,12.5,30.5,5,1250,8,3050,120,900\n"
)
TEXTS = [
    ("Picasso for ThunderSTORM", EXPORT + "0,4,1200.0,3000.0,120,1500,20,0,8", {"x_err": 0.08}),
    ("Picasso for ThunderSTORM", EXPORT + "7,4,1200.0,3000.0,120,1500,20,0,8", {}),
    ("Picasso for ThunderSTORM", "cell," + EXPORT + "a,0,4,1200,3000,120,1500,20,0,8", {}),
    ("ThunderSTORM", EXPORT + "1,5,1250,3050,120,1500,20,4.5,8", {}),
    ("ThunderSTORM", EXPORT + "1,5,1250,3050,120,1500.5,0,0,8", {}),
    ("Picasso for NIS", NIS + "1200\t3000\t1\t120\t20\t1\t900\t5", {"photons": 900}),
    (
        "Picasso for NIS",
        NIS + "1200\t3000\t120\t20\t900\t5\t1\t1",
        {"photons": 900, "sigma_x": 1.2},
    ),
    (
        "EPFL challenge",
        "Ground-truth,frame,xnano,ynano,znano,intensity \n1,5,1250,3050,-120,1500",
        {"z_nm": -120, "photons": 1500},
    ),
    ("DoM", DOM.replace("_", " "), {}),
    ("napari", "axis-2,axis-0,axis-1\n12,4,30", {}),
    ("DoM", DOM, {"x_err": 0.08, "sigma_x": 1.2, "IntegratedInt": 900}),
    ("PYME", "#x\ty\tt\tsig\terror_x\n1200\t3000\t4\t120\t8", {"sigma_x": 1.2, "x_err": 0.08}),
    (
        "Leica GSD",
        "#stackID(UINT32), frameID(UINT32), x0(float), y0(float), photon_count(float) \n"
        "    1,     4,      12.50,      30.50,     1131.3",
        {"photons": 1131.3},
    ),
    (
        "PALMTracer",
        "Id,Plane,X,Y,Integrated Intensity,Sigma X\n1,5,12,30,900,0.4",
        {"sigma_x": 0.4},
    ),
    ("PALMTracer", PALMTRACER, {"z_nm": -120}),
    ("TrackMate", TRACKMATE + ",,(micron),(micron),\nID1,1,1.2,3.0,4", {"ID": 1}),
    ("TrackMate", TRACKMATE + ",,,,\n,,(pixel),(pixel),\nID1,1,12,30,4", {}),
    ("napari", "index,axis-0,axis-1,axis-2\n0.0,4.0,30.0,12.0", {}),
    ("napari", "index,axis-0,axis-1,frame,y,x,x_err\n0,30,12,4,7,7,0.1", {"x_err": 0.1}),
    ("ONI", "x[nm],y[nm],frameIndex[],variance_x[nm^2]\n1250,3050,4,64", {"x_err": 0.08}),
    ("delimited text", "frame;x;y\n;µm;µm\n4;1,2;3", {}),
    ("delimited text", "frame,x_px,y_px,n_locs\n4.25,12,30,8", {"mean_frame": 4.25}),
]


def assert_first_spot(locs, **more):
    expected = {"frame": 4, "x": 12, "y": 30, **more}
    assert {name: locs[name][0] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(("tool", "text", "more"), TEXTS, ids=[tool for tool, *_ in TEXTS])
def test_text(tmp_path, tool, text, more):
    locs = read_text(tmp_path, text, pixel_size_nm=100)
    assert locs.attrs["history"][0]["format"] == tool
    assert_first_spot(locs, **more)


@pytest.mark.parametrize("text", [DOM, PALMTRACER])
def test_the_pixel_size_that_a_text_records(tmp_path, text):
    assert read_text(tmp_path, text).attrs["pixel_size_nm"] == 100


def test_an_export_of_picassos_keeps_its_place_through_our_csv(tmp_path):
    locs = read_text(tmp_path, TEXTS[0][1], pixel_size_nm=100)
    psfit.write_localizations(locs, tmp_path / "a.csv")
    (tmp_path / "a.csv.json").unlink()
    assert_first_spot(psfit.read_localizations(tmp_path / "a.csv", pixel_size_nm=100))


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("frame,y,x,photons\n4,3000,1200,1500", "guessed to be px from y coming before x"),
        ("x,y,sigma\n1200,3000,7", "guessed to be px from a median 'sigma' of 7"),
        ("x_nm,y_nm,sigma_nm\n1200,3000,7", "too narrow .* precision"),
        ("x [nm],y [nm],z\n1200,3000,0.2", "no unit for 'z', so that of its positions is taken"),
        ("index,axis-0,axis-1,axis-2\n0,0.5,30,12", "does not say what 'axis-0' is"),
        ("x [nm];y [nm]\n1.250;3.050", "such as 1.250, whose point is taken for a decimal mark"),
        ("stackID,frameID,x0,y0\n1,0,5,5\n2,0,5,5", "each count their frames from 0"),
    ],
)
def test_no_guess_is_silent(tmp_path, text, told):
    with pytest.warns(psfit.PsfitWarning, match=told):
        read_text(tmp_path, text, pixel_size_nm=100)


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("x [inch],y [inch]\n1,2", "positions in 'inch'"),
        (TRACKMATE + ",,(inch),(inch),\nID1,1,1,3,4", "positions in 'inch'"),
        (TRACKMATE + ",,(um),(um),\nID1,1,1,3,4\nID2,1,1,3,4,5", "6 values in line 6"),
        (b"II*\0\x08\0\0\0", "TIFF image"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0), "gzip"),
        (pickle.dumps({"x": [1.0], "y": [2.0]}, 4), "pickle, which is never read"),
    ],
    ids=range(6),
)
def test_a_refusal_names_the_true_cause(tmp_path, content, told):
    with pytest.raises(psfit.PsfitError, match=told):
        read_text(tmp_path, content)


@pytest.mark.parametrize(
    ("name", "fields"),
    [("locs", ("frame", "x", "y")), ("clusters", ("mean_frame", "com_x", "com_y"))],
)
def test_picassos_cluster_centres(tmp_path, name, fields):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file[name] = np.array([(4.25, 12, 30), (8.75, 1, 1)], [(field, "f4") for field in fields])
    locs = psfit.read_localizations(tmp_path / "a.hdf5")
    assert_first_spot(locs, mean_frame=4.25)
    assert locs.frame.tolist() == [4, 9]


def saved_by_pandas(folder, name):
    """Frames 4 and 9, x, y, lpx, a text dye, a flag ok and, as a "table", a category kind."""
    packed = Path(__file__).with_name("data") / f"pandas_{name}.hdf5.gz"
    (folder / "a.hdf5").write_bytes(gzip.decompress(packed.read_bytes()))
    (folder / "a.yaml").write_text("Frames: 10\nHeight: 64\nWidth: 64\nPixelsize: 130\n")
    return folder / "a.hdf5"


@pytest.mark.parametrize(("name", "lost"), [("fixed", "dye"), ("table", "kind")])
def test_tables_saved_by_pandas(tmp_path, name, lost):
    with pytest.warns(psfit.PsfitWarning, match=rf"left out: \['{lost}'\]"):
        locs = psfit.read_localizations(saved_by_pandas(tmp_path, name))
    assert_first_spot(locs, x_err=0.08)
    assert (locs.ok.dtype, locs.ok.tolist()) == (bool, [True, False])
    assert locs.attrs["pixel_size_nm"] == 130
    assert lost == "dye" or locs.dye.tolist() == ["Cy5", "Cy3"]


def test_an_empty_table_saved_by_pandas(tmp_path):
    assert psfit.read_localizations(saved_by_pandas(tmp_path, "empty")).empty


def test_a_pickle_among_pandas_attributes_is_not_run(tmp_path):
    path, made = saved_by_pandas(tmp_path, "table"), tmp_path / "made"
    with h5py.File(path, "a") as file:
        file["locs/table"].attrs["values_block_0_kind"] = np.bytes_(f"cos\nmkdir\n(V{made}\ntR.")
    assert_first_spot(quietly(psfit.read_localizations, path))
    assert not made.exists()


def test_pymes_raw_fits(tmp_path):
    fit = [("A", "f4"), ("x0", "f4"), ("y0", "f4"), ("sigma", "f4")]
    dtype = [("tIndex", "i4"), ("fitResults", fit), ("fitError", fit), ("data", "f4", (2, 2))]
    with h5py.File(tmp_path / "a.h5r", "w") as file:
        file["FitResults"] = np.array([(4, (9, 840, 2100, 140), (1, 7, 7, 3), 0)], dtype)
        file.create_group("MetaData/voxelsize").attrs.update(x=0.07, y=0.07)
    assert_first_spot(psfit.read_localizations(tmp_path / "a.h5r"), sigma_y=2, x_err=0.1)


def test_storm_analysis_with_drift(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.attrs.update(sa_type="3D-DAOSTORM", version=0.1, pixel_size=160.0)
        file.attrs.update(movie_l=11, movie_y=40, movie_x=20)
        for frame in (10, 4):
            group = file.create_group(f"fr_{frame}")
            group.attrs.update(dx=0.5, dy=-1.0, dz=0.02)
            group.update(x=[11.5], y=[31.0], z=[0.1], xsigma=[1.3], sum=[900.0])
        file.create_group("fr_5")
    locs = psfit.read_localizations(tmp_path / "a.hdf5")
    assert_first_spot(locs, z_nm=120, sigma_y=1.3, photons=900)
    assert (locs.frame.tolist(), locs.attrs["movie_shape"]) == ([4, 10], [11, 40, 20])


def test_insight3_whole_and_cut_short(tmp_path):
    record = struct.pack("<11f5i2f", 1, 1, 13, 31, 9, 9, 400, 0, 4, 2, 9, 1, 1, 5, 1, -1, 0, -120)
    content = struct.pack("<4s3i", b"M425", 1, 6, 2) + 2 * record
    xml = b'\0\0\0\0<xml><settings><pixel_size type="float">200.0</pixel_size></settings></xml>'
    assert_first_spot(read_text(tmp_path, content + xml), z_nm=-120, sigma_x=0.5, sigma_y=2)
    with pytest.warns(psfit.PsfitWarning, match="cut short .* 1 whole rows"):
        assert_first_spot(read_text(tmp_path, content[:-5], pixel_size_nm=100))


def write_smlm(path, channels=("a647",), rows=1, content=None, **changes):
    form = {"type": "table", "mode": "binary", "headers": ["frame", "x", "y", "intensity"]}
    form |= {"dtype": ["uint32", "float32", "float64", "uint16"], "shape": [1, 1, 1, 1]}
    form |= {"units": ["frame", "nm", "um", "photon"], **changes}
    files = [
        {"name": f"./{c}.bin", "type": "table", "format": "f", "channel": c, "rows": rows}
        | {"offset": {"x": -100}}
        for c in channels
    ]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps({"formats": {"f": form}, "files": files}))
        for channel in dict.fromkeys(channels):
            archive.writestr(f"{channel}.bin", content or struct.pack("<IfdH", 4, 1300, 3, 900))
    return path


def test_shareloc_units_offsets_and_channels(tmp_path):
    path = write_smlm(tmp_path / "a.smlm", ("a647", "cf568"))
    locs = psfit.read_localizations(path, pixel_size_nm=100)
    assert_first_spot(locs, photons=900)
    assert is_table(path)
    assert locs.channel.tolist() == ["a647", "cf568"]


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"rows": 7}, "declares 7 rows, and holds 1"),
        ({"dtype": ["object"] * 4}, "not numbers"),
        ({"mode": "text"}, "as text"),
        ({"units": ["", "angstrom", "angstrom", ""]}, "positions in 'angstrom'"),
        ({"channels": ["a"] * 9, "rows": 10**6, "content": bytes(18 * 10**6)}, "1,100 times"),
        ({"name": " " * 2**24}, "manifest of over 16 MiB"),
        ({"headers": list(range(501))}, "limit is 500"),
    ],
    ids=range(7),
)
def test_shareloc_that_is_refused(tmp_path, options, told):
    with pytest.raises(psfit.PsfitError, match=told):
        psfit.read_localizations(write_smlm(tmp_path / "a.smlm", **options))


def test_a_workbook_is_called_one(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert not is_table(tmp_path / "a.xlsx")
    with pytest.raises(psfit.PsfitError, match="workbook: save its sheet as CSV"):
        psfit.read_localizations(tmp_path / "a.xlsx")


@pytest.mark.parametrize("rows", [4, 0])
def test_parquet_loses_nothing_and_is_plain_to_others(tmp_path, rows):
    locs = fitted_table(4)
    locs["dye"], locs["mixed"] = ["=A1", None, "Cy5 µ", ""], [1, "a", 2.5, "a"]
    locs["kind"] = pd.Categorical(["b", "a", None, "b"], ["b", "a", "unused"], ordered=True)
    locs["count"], locs[7] = pd.array([1, None, 3, 4], "Int64"), [True, False, True, True]
    locs["odd"] = [np.nan, -0.0, np.inf, 0.0]
    locs = locs[:rows]
    psfit.write_localizations(locs, tmp_path / "a.parquet")
    assert_identical(psfit.read_localizations(tmp_path / "a.parquet"), locs)
    assert read_attrs(tmp_path / "a.parquet") == locs.attrs
    plain = ["frame", "y", "x", "dye", "odd"]
    for name, column in pd.read_parquet(tmp_path / "a.parquet", columns=plain).items():
        pd.testing.assert_series_equal(column, locs[name])


def test_parquet_that_another_program_changed(tmp_path):
    path = tmp_path / "a.parquet"
    psfit.write_localizations(fitted_table(), path)
    table = pq.read_table(path)
    pq.write_table(table.set_column(2, "x", pa.array(table["x"].to_numpy() * 108)), path)
    with pytest.warns(psfit.PsfitWarning, match="changed by another program"):
        assert "settings" not in psfit.read_localizations(path, unit="px").attrs


def test_parquet_of_others(tmp_path):
    path = tmp_path / "a.parquet"
    columns = {"frame": [5], "x [nm]": [1250.0], "y [nm]": [3050.0], "roi": [[1, 2]]}
    pd.DataFrame(columns, index=[7]).to_parquet(path, index=True)
    with pytest.warns(psfit.PsfitWarning, match=r"left out: \['roi'\]"):
        locs = psfit.read_localizations(path, pixel_size_nm=100)
    assert locs.to_dict("records") == [{"frame": 4, "y": 30, "x": 12}]
    pd.DataFrame({"penalty": [3]}).to_parquet(path)
    with pytest.raises(psfit.PsfitError, match=r"no x and y among its columns, \['penalty'\]"):
        psfit.read_localizations(path)
    with pytest.raises(psfit.PsfitError, match="never replaced"):
        psfit.write_localizations(fitted_table(), path)


def test_parquet_that_would_fill_the_memory(tmp_path):
    zeros = pa.array(np.zeros(2**23, np.int8))
    table = pa.table(dict.fromkeys("xyabcdefgh", zeros))
    sizes = {"row_group_size": 2**23, "max_rows_per_page": 2**23}
    known = inspect.signature(pq.write_table).parameters  # an older pyarrow cuts no pages by rows
    pq.write_table(table, tmp_path / "a.parquet", **{k: sizes[k] for k in sizes if k in known})
    with pytest.raises(psfit.PsfitError, match="1,100 times"):
        psfit.read_localizations(tmp_path / "a.parquet")


def test_parquet_without_pyarrow_is_refused_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(psfit.PsfitError, match=r"needs pyarrow.*napari-psfit\[formats\]"):
        check_output(tmp_path / "a.parquet")


@pytest.mark.parametrize(("name", "rows"), [("test_olist.bin", 2000), ("test_ref.hdf5", 200)])
def test_public_lists_of_storm_analysis_are_its_truth(shared_data, name, rows):
    locs = psfit.read_localizations(shared_data / "storm-analysis" / name, pixel_size_nm=100)
    truth = pd.read_csv(shared_data / "storm-analysis/test_truth.csv")[:rows]
    assert_allclose(locs[["frame", "y", "x"]], truth, atol=1e-3)
    assert_allclose(locs.sigma_x, 1.5)


def test_public_shareloc_spans_what_its_manifest_says(shared_data):
    path = shared_data / "locan/SMLM_dstorm_data.smlm"
    positions = psfit.read_localizations(path, pixel_size_nm=133)[["y", "x"]] * 133
    with zipfile.ZipFile(path) as archive:
        (file,) = json.loads(archive.read("manifest.json"))["files"]
    for end in ("min", "max"):
        assert_allclose(positions.agg(end), [file[end][f"position_{a}"] for a in "yx"], rtol=1e-6)


def test_public_palmtracer_lies_on_its_movie(shared_data):
    locs = psfit.read_localizations(next((shared_data / "palm-tracer").glob("*.csv")))
    movie = tifffile.imread(shared_data / "palm-tracer/stack.tif").astype(float)
    misses = []
    for frame, y, x in locs[["frame", "y", "x"]].itertuples(index=False):
        top, left = round(y) - 3, round(x) - 3
        box = movie[frame, top : top + 7, left : left + 7]
        if box.shape == (7, 7):
            centre = ndimage.center_of_mass((box - np.median(box)).clip(0) ** 2)
            misses.append(np.subtract(centre, (y - top, x - left)))
    assert len(misses) > 400
    assert np.median(np.abs(misses)) < 0.1


def test_public_leica_fills_its_chip_evenly(shared_data):
    """The margins on a chip of 180 pixels are equal only with the right origin."""
    locs = psfit.read_localizations(shared_data / "sharpvisu/TPR_alexa647.ascii")
    positions = locs[["y", "x"]].to_numpy()
    assert (len(locs), locs.frame.min()) == (29_316, 0)
    assert (positions.min() + positions.max()) / 2 == pytest.approx(179 / 2, abs=0.25)


def test_public_pyme_parquet_and_molecule_map(shared_data):
    path = shared_data / "pyme/test_hdf.hdf"
    locs = psfit.read_localizations(path, pixel_size_nm=70)
    with h5py.File(path) as file:
        raw = file["Localizations"][()]
    assert_allclose(locs[["frame", "x", "z_nm"]].T, [raw["t"], raw["x"] / 70, raw["z"]], rtol=1e-6)

    path = next((shared_data / "locpix").glob("*.parquet"))
    locs, raw = psfit.read_localizations(path, pixel_size_nm=117), pd.read_parquet(path)
    assert_allclose(locs[["frame", "x"]].T, [raw["frameIndex[]"], raw["# x[nm]"] / 117 - 0.5])

    locs = psfit.read_localizations(shared_data / "picasso/egfr_mols.hdf5")
    with h5py.File(shared_data / "picasso/egfr_mols.hdf5") as file:
        assert_allclose(locs.mean_frame, file["locs"]["frame"])
    assert np.abs(locs.frame - locs.mean_frame).max() <= 0.501
