"""One specimen in every mesh format, as gmsh, meshio and others write it."""

import json
import re

import meshio
import numpy as np
import pytest

from meshes import GeometryError, MissingDependency, limits, source_files
from studies import cli

FLAT = """Point(1) = {0, 0, 0, 0.4}; Extrude{1, 0, 0}{Point{1};} Extrude{2, 0, 0}{Point{2};}
Extrude{0, 1, 0}{Curve{1, 2};} Recombine Surface{10};
"""
PLATE = (
    FLAT
    + """Physical Surface("steel") = {6}; Physical Surface("brass") = {10};
Physical Curve("root") = {4}; Physical Curve("bottom") = {1, 2};"""
)
BLOCK = (
    FLAT
    + """a[] = Extrude{0, 0, 1}{Surface{6, 10}; Layers{2}; Recombine;};
Physical Volume("steel") = {1}; Physical Volume("brass") = {2};
Physical Surface("root") = {a[5]}; Physical Surface("bottom") = {6, 10};"""
)
TETRAHEDRA = BLOCK.replace("Recombine Surface{10};", "").replace("Layers{2}; Recombine;", "")
SETS = {"BODY": 3, "steel": 1, "brass": 2, "root": 1, "bottom": 3}
SPECIMENS = {
    "plate": (PLATE, SETS | {"BOUNDARY": 8}),
    "block": (BLOCK, SETS | {"BOUNDARY": 14}),
    "tetrahedra": (TETRAHEDRA, SETS | {"BOUNDARY": 14}),
}
BY_GMSH = {
    "2.2.msh": {"MshFileVersion": 2.2},
    "binary 2.2.msh": {"MshFileVersion": 2.2, "Binary": 1},
    "4.1.msh": {},
    "binary 4.1.msh": {"Binary": 1},
    "gmsh.inp": {"SaveGroupsOfNodes": 1},
    "gmsh.med": {},
}
BY_MESHIO = {
    "text.vtu": {"binary": False},
    "zlib.vtu": {},
    "lzma.vtu": {"compression": "lzma", "header_type": "UInt64"},
    "plain.vtu": {"compression": None},
    "hdf.xdmf": {},
    "text.xdmf": {"data_format": "XML"},
    "meshio.inp": {},
}
STUDY = """
[model]
kind = "thermoelastic"
geometry = "{name}"
scale = 0.1
material = {{ density = 8000.0, heat_capacity = 500.0 }}
boundary = [{{ {root}, temperature = 40.0 }}]
[prior]
conductivity = {{ uniform = [30.0, 50.0] }}
[noise]
sd = {{ temperature = 0.5 }}
[design]
temperature_sensors = [[0.2, 0.05]]
times = [3000.0]
"""
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]


def without_entities(found):
    """Leave out the set that gmsh adds to a deck for each entity."""
    return {name: found[name] for name in found if not re.match("Line|Surface|Volume", name)}


@pytest.fixture
def save(export, elsewhere, tmp_path):
    def save(name, script=PLATE, order=1, partitions=0, **options):
        if name in BY_GMSH:
            return export(script, name, order, partitions, **BY_GMSH[name], **options)
        source = meshio.read(export(script, "source.msh", order), "gmsh")
        sets = {name: source.cell_sets[name] for name in source.field_data}
        mesh = meshio.Mesh(source.points, source.cells, cell_sets=sets)
        if name.endswith(".xdmf"):  # Its writer would drop the sets.
            mesh.cell_sets_to_data()
        elsewhere(mesh.write, tmp_path / name, **BY_MESHIO[name])
        return tmp_path / name

    return save


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_GMSH | BY_MESHIO)
@pytest.mark.parametrize(("specimen", "order"), [("plate", 1), ("block", 1), ("tetrahedra", 2)])
def test_every_format_gives_the_same_specimen(save, read, measures, name, specimen, order):
    script, expected = SPECIMENS[specimen]
    geometry = read(save(name, script, order))
    assert without_entities(measures(geometry)) == pytest.approx(expected)
    assert geometry.mesh.degree == order
    assert (geometry.is_drawn, geometry.gap, geometry.warnings) == (False, 0, ())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["a.step", "4.1.msh", "gmsh.inp", "gmsh.med", "zlib.vtu", "hdf.xdmf"],
)
def test_every_format_gives_the_readings_of_a_bar(save, export, write, capfd, name):
    if name.startswith("a."):
        halves = "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1};"
        export('SetFactory("OpenCASCADE");' + halves, name)
    else:
        save(name)
    root = 'where = "x == 0"' if name.startswith("a.") else 'group = "root"'
    study = write("study.toml", STUDY.format(name=name, root=root))
    capfd.readouterr()
    assert cli.run(["solve", str(study), "--json"]) == 0
    result = json.loads(capfd.readouterr().out)
    waves = (np.arange(20) + 0.5) * np.pi / 0.3
    terms = np.sin(0.2 * waves) / (0.15 * waves) * np.exp(-1e-5 * 3000 * waves**2)
    assert abs(result["observations"][0] - 40 * (1 - terms.sum())) <= result["errors"][0] < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2.2.msh", "gmsh.inp", "gmsh.med"])
@pytest.mark.parametrize("specimen", ["plate", "block"])
def test_the_nodes_of_quadratic_cells_are_in_order(save, read, measures, name, specimen):
    script, expected = SPECIMENS[specimen]
    geometry = read(save(name, script, 2, SecondOrderIncomplete=1))
    assert without_entities(measures(geometry)) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["2.2.msh", "4.1.msh", "binary 4.1.msh"])
def test_partitions_are_one_mesh(save, read, measures, name):
    geometry = read(save(name, partitions=3, PartitionCreateGhostCells=1))
    assert measures(geometry) == pytest.approx(SPECIMENS["plate"][1])
    assert not geometry.warnings


def test_one_partition_of_several_is_refused(save, read, tmp_path):
    save("4.1.msh", partitions=2, PartitionSplitMeshFiles=1)
    with pytest.raises(GeometryError, match="one of 2 partitions"):
        read(tmp_path / "4.1_1.msh")


@pytest.mark.parametrize("entity", ["0", "1"])
def test_groups_survive_on_one_entity(save, read, write, measures, entity):
    path = save("2.2.msh")
    head, elements = path.read_text().split("$Elements")
    elements = re.sub(r"(?m)^(\d+ \d+ 2 \d+) \d+", rf"\1 {entity}", elements)
    path.write_text(f"{head}$Elements{elements}")
    assert measures(read(path)) == pytest.approx(SPECIMENS["plate"][1])
    with pytest.raises(GeometryError, match="gmsh would merge them"):
        read(write("a.geo", 'Merge "2.2.msh";'))


@pytest.mark.parametrize("name", ["2.2.msh", "4.1.msh"])
def test_groups_of_one_name_are_united(save, read, measures, name):
    path = save(name)
    path.write_text(path.read_text().replace("bottom", "root").replace("brass", "steel"))
    assert measures(read(path)) == pytest.approx({"BODY": 3, "BOUNDARY": 8, "steel": 3, "root": 4})


def test_save_all(save, read, measures):
    assert measures(read(save("4.1.msh", SaveAll=1))) == pytest.approx(SPECIMENS["plate"][1])
    with pytest.raises(GeometryError, match=r"Mesh\.SaveAll"):
        read(save("2.2.msh", SaveAll=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in BY_GMSH | BY_MESHIO if "inp" not in name])
def test_a_truncated_file_is_refused(save, read, name):
    path = save(name)
    data = path.read_bytes()
    for length in (0, 10, len(data) // 3, 2 * len(data) // 3, len(data) - 20):
        path.write_bytes(data[:length])
        with pytest.raises(GeometryError, match=r"cut short|empty"):
            read(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_GMSH | BY_MESHIO)
def test_too_many_cells_are_refused(save, read, name):
    with pytest.raises(GeometryError, match="the limit is 10"):
        read(save(name), patches={"meshes.limits.MAX_CELLS": 10})


@pytest.mark.parametrize("suffix", [".geo", ".msh", ".step", ".inp", ".vtu", ".xdmf", ".med"])
def test_an_oversized_file_is_not_opened(tmp_path, suffix):
    with (tmp_path / f"a{suffix}").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(GeometryError, match="limit of 200 MB"):
        source_files(file.name)


def test_node_sets_and_masks(read, measures, tmp_path):
    points = {
        "left": np.array([1, 0, 0, 1]),
        "pin": np.array([0.0, 1, 0, 0]),
        "T": SQUARE @ [3, 1, 0.5],
    }
    cells = {"material": [[4, 7]], "upper": [[0, 1]]}
    meshio.Mesh(SQUARE, HALVES, points, cells).write(tmp_path / "a.vtu")
    expected = {"BODY": 1, "BOUNDARY": 4, "left": 1, "pin": 1, "4": 0.5, "7": 0.5, "upper": 0.5}
    assert measures(read(tmp_path / "a.vtu")) == pytest.approx(expected)


@pytest.mark.slow
def test_the_families_of_a_med_file(read, measures, tmp_path, elsewhere):
    mesh = meshio.Mesh(SQUARE, HALVES, {"point_tags": [1, 2, 0, 3]}, {"cell_tags": [[-1, -2]]})
    mesh.point_tags = {1: ["left", "bottom"], 2: ["bottom"], 3: ["left"]}
    mesh.cell_tags = {-1: ["all"], -2: ["all", "upper"]}
    elsewhere(mesh.write, tmp_path / "a.med")
    expected = {"BODY": 1, "BOUNDARY": 4, "left": 1, "bottom": 1, "all": 1, "upper": 0.5}
    assert measures(read(tmp_path / "a.med")) == pytest.approx(expected)
    with pytest.raises(MissingDependency, match=r"thermo-oed\[formats\]"):
        read(tmp_path / "a.med", absent=["h5py"])


def test_tags_in_a_second_grid_as_dolfinx_writes_them(write, read, measures):
    text = """<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
    <Grid Name="mesh"><Topology TopologyType="Triangle" NumberOfElements="2">
      <DataItem Dimensions="2 3" NumberType="Int">0 1 2 0 2 3</DataItem></Topology>
      <Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>
    </Grid>
    <Grid Name="facet_tags"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
      <Topology TopologyType="PolyLine" NumberOfElements="3">
      <DataItem Dimensions="3 2" NumberType="Int">0 1 1 2 3 0</DataItem></Topology>
      <Attribute Name="facet_tags" AttributeType="Scalar" Center="Cell">
      <DataItem Dimensions="3 1">1 1 2</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    expected = {"BODY": 1, "BOUNDARY": 4, "1": 2, "2": 1}
    assert measures(read(write("a.xdmf", text))) == pytest.approx(expected)


@pytest.mark.slow
def test_the_numbers_of_an_xdmf_file_belong_to_it(save, read):
    path = save("hdf.xdmf")
    assert source_files(path) == (path, path.with_suffix(".h5"))
    path.with_suffix(".h5").unlink()
    with pytest.raises(GeometryError, match=r"hdf\.h5, which is missing"):
        read(path)


def test_raw_pieces_are_welded(read, measures, tmp_path):
    raw = b""

    def array(values, kind, name):
        nonlocal raw
        offset, data = len(raw), np.array(values, kind.lower()).tobytes()
        raw += np.uint32(len(data)).tobytes() + data
        return f'<DataArray type="{kind}" Name="{name}" format="appended" offset="{offset}"/>'

    pieces = "".join(
        f"""<Piece NumberOfPoints="4" NumberOfCells="1">
        <Points>{array(SQUARE + np.array([x, 0, 0]), "Float32", "Points")}</Points><Cells>
        {array([0, 1, 3, 2], "Int64", "connectivity")}{array([4], "Int64", "offsets")}
        {array([8], "UInt8", "types")}</Cells></Piece>"""
        for x in (0, 1)
    )
    head = f'<VTKFile><UnstructuredGrid>{pieces}</UnstructuredGrid><AppendedData encoding="raw">_'
    (tmp_path / "a.vtu").write_bytes(head.encode() + raw + b"\n</AppendedData></VTKFile>")
    assert measures(read(tmp_path / "a.vtu")) == pytest.approx({"BODY": 2, "BOUNDARY": 6})


@pytest.mark.parametrize(
    ("more", "cells", "message"),
    [
        ([[2, 0.5, 0]], ("polygon", [[1, 4, 2, 3, 0]]), "polygon"),
        ([[0.8, 0.1, 0]], ("triangle", [[0, 1, 4]]), "overlap near"),
        ([[2, 0, 0]], ("triangle", [[0, 1, 4]]), "flat or tangled"),
        (SQUARE[:3] * 0.1 + [0.6, 0.2, 0], ("triangle", [[4, 5, 6]]), "two parts overlap"),
        ([[2, 0, np.nan]], ("triangle", [[1, 2, 4]]), "not a finite number"),
        ([[1, 0, 1]], ("triangle", [[1, 2, 4]]), "x-y plane"),
    ],
)
def test_unsound_cells_are_refused(read, tmp_path, more, cells, message):
    meshio.Mesh([*SQUARE, *more], [*HALVES, cells]).write(tmp_path / "a.vtu")
    with pytest.raises(GeometryError, match=message):
        read(tmp_path / "a.vtu")


@pytest.mark.parametrize(
    ("more", "cells", "message"),
    [
        (
            SQUARE + np.array([1, 0, 0]),
            ("quad", [[4, 5, 6, 7]]),
            r"2 parts .* touch near \(1, 0.5\)",
        ),
        (
            [[1, 0.5, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0]],
            ("triangle", [[1, 5, 4], [4, 5, 2], [5, 6, 2], [2, 6, 7], [2, 7, 3]]),
            "hanging nodes",
        ),
        ([[2, 0, 0]], ("line", [[1, 4]]), "beams and shells"),
    ],
)
@pytest.mark.parametrize("pairs", [0, 1000], ids=["by a tree", "pair by pair"])
def test_what_is_not_joined_gets_a_warning(read, tmp_path, more, cells, message, pairs):
    meshio.Mesh([*SQUARE, *more], [*HALVES, cells]).write(tmp_path / "a.vtu")
    (warning,) = read(tmp_path / "a.vtu", patches={"meshes.locating._MAX_PAIRS": pairs}).warnings
    assert re.search(message, warning)
