"""What a gmsh script draws and does is what is read."""

import math

import pytest

from meshes import GeometryError
from meshes.reader import read_geometry

OCC = 'SetFactory("OpenCASCADE");\n'
BAR = OCC + 'Rectangle(1) = {0, 0, 0, 2, 1};\nPhysical Curve("root") = {4};\n'
DISC = "Disk(1) = {0, 0, 0, radius};\n"


def polygon(tag, *corners):
    """Draw a plane surface with the built-in kernel, on points and curves from 10 * tag + 1."""
    first, count = 10 * tag + 1, len(corners)
    points = [f"Point({first + i}) = {{{x}, {y}, 0}};" for i, (x, y) in enumerate(corners)]
    lines = [
        f"Line({first + i}) = {{{first + i}, {first + (i + 1) % count}}};" for i in range(count)
    ]
    loop = f"Curve Loop({tag}) = {{{first}:{first + count - 1}}}; Plane Surface({tag}) = {{{tag}}};"
    return "\n".join([*points, *lines, loop, ""])


def rectangle(tag, x, y, width, height):
    return polygon(tag, (x, y), (x + width, y), (x + width, y + height), (x, y + height))


@pytest.mark.slow
def test_scale_multiplies_the_scaling_factor(write):
    geometry = read_geometry(write("a.geo", BAR + "Mesh.ScalingFactor = 0.001;"), scale=5)
    assert geometry.mesh.points.max(axis=0) == pytest.approx([0.01, 0.005])
    assert geometry.is_drawn and geometry.gap == 0
    assert "Mesh.ScalingFactor" in geometry.notes[0]


@pytest.mark.parametrize(
    "definition",
    [
        "radius = 0.1; // radius = 7;",
        'radius = DefineNumber[0.1, Name "a;b"];',
        'DefineConstant[ other = 1, radius = {0.1, Min 0, Name "radius"} ];',
        "If (!Exists(radius))\n  radius = 0.1;\nEndIf",
        'Include "sizes/all.txt";',
    ],
)
def test_parameters_take_effect(write, read, measures, definition):
    write("sizes/all.txt", "radius\n  = 0.1;")
    path = write("a.geo", f"{OCC}{definition}\nradius = radius / 2;\n{DISC}")
    assert measures(read(path, radius=6.0))["BODY"] == pytest.approx(9 * math.pi)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("raduis = 1; Disk(1) = {0, 0, 0, raduis};", "Did you mean 'raduis'"),
        ("radius = 1; Disk(1) = {0, 0, 0, 1};", "never uses 'radius'"),
        (f"radius = 1;\nradius = 2;{DISC}", r"more than once \(a.geo:2, a.geo:3\)"),
    ],
)
def test_a_parameter_that_cannot_take_effect_is_refused(write, read, text, message):
    with pytest.raises(GeometryError, match=message):
        read(write("a.geo", OCC + text), radius=2.0)


@pytest.mark.slow
def test_each_value_of_a_parameter_is_read_anew(write):
    path = write("a.geo", f"{OCC}radius = 1;\n{DISC}")
    widths = [read_geometry(path, parameters={"radius": r}).mesh.points.max() for r in (2, 3)]
    assert widths == pytest.approx([2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["Exit;", "If (1) Exit; EndIf", 'Include "end.geo";'])
def test_a_script_writes_nothing_and_stops_at_exit(write, tmp_path, measures, ending):
    write("end.geo", 'Save StrCat(CurrentDirectory, "d.msh"); Exit;')
    output = f"""Mesh.MeshSizeMax = 1e-5; Mesh 2; RefineMesh; If (0) Exit; EndIf
        Save "a.msh"; Save "{tmp_path}/b.msh"; Print "a.png"; Printf("%g", 1) > "{tmp_path}/c.txt";
        Physical Curve("Save me; Exit;") = {{1}};
        {ending}
        Rectangle(2) = {{5, 5, 0, 1, 1}};"""
    found = measures(read_geometry(write("a.geo", BAR + output)))
    assert found == pytest.approx({"BODY": 2, "BOUNDARY": 6, "root": 1, "Save me; Exit;": 2})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.geo", "end.geo"]


def test_computed_names_are_found_beside_the_script(write, read, measures):
    write("part1.geo", BAR)
    write("more.geo", 'Physical Curve("tip") = {2};\n')
    text = 'Include Sprintf("part%g.geo", 1); Include StrCat(CurrentDirectory, "more.geo");'
    assert measures(read(write("a.geo", text)))["tip"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BAR + "Mesh\n2;\nLine(9) = {1, ;", r"'a.geo', line 6"),
        (BAR + "Physical Curve(\u201ctip\u201d) = {2};", r"'a.geo', line 4"),
        (BAR + 'Include "a.geo";', "includes itself"),
        (BAR + 'Include "gone.geo";', "gone.geo"),
        (BAR + 'Merge "gone.step";', "gone.step"),
        (BAR + 'Physical Curve("tip") = {2', "syntax error"),
    ],
)
def test_a_broken_script_is_refused(write, read, text, message):
    with pytest.raises(GeometryError, match=message):
        read(write("a.geo", text))


def test_a_crack_is_kept(write, read, measures):
    crack = """Point(20) = {1, 0.25, 0, 0.2}; Line(20) = {14, 20}; Curve{20} In Surface{1};
        Physical Surface(1) = {1}; Physical Curve("slit", 2) = {20}; Physical Point(3) = {14};
        Mesh 2; Plugin(Crack).Dimension = 1; Plugin(Crack).PhysicalGroup = 2;
        Plugin(Crack).OpenBoundaryPhysicalGroup = 3; Plugin(Crack).Run;"""
    geometry = read(write("a.geo", polygon(1, (0, 0), (2, 0), (2, 1), (1, 1), (0, 1)) + crack))
    assert measures(geometry)["BOUNDARY"] == pytest.approx(6 + 2 * 0.75)
    assert not geometry.is_drawn and not geometry.warnings
    assert "slit" in geometry.notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["", OCC], ids=["built-in", "opencascade"])
@pytest.mark.parametrize("lift", [0, 0.5, 0.95])
def test_parts_that_touch_are_joined(write, read, measures, kernel, lift):
    groups = """Point(90) = {0.2, 0.2, 0}; Point(91) = {0.2, 0.7, 0}; Line(90) = {90, 91};
        Point(92) = {1.5, 0.98, 0}; Curve{90} In Surface{1}; Point{92} In Surface{2};
        Physical Surface("a") = {1}; Physical Surface("b") = {2}; Physical Point("pin") = {92};
        Physical Curve("root") = {14}; Physical Curve("joint") = {24};
        Physical Curve("foil") = {90};"""
    text = kernel + rectangle(1, 0, 0, 1, 1) + rectangle(2, 1, lift, 2, 1) + groups
    geometry = read(write("a.geo", text))
    expected = {"a": 1, "b": 2, "root": 1, "joint": 1, "foil": 0.5, "pin": 1}
    assert measures(geometry) == pytest.approx({"BODY": 3, "BOUNDARY": 8 + 2 * lift, **expected})
    assert "joined" in geometry.notes[0] and not geometry.warnings


@pytest.mark.slow
def test_solids_of_the_built_in_kernel_are_joined(write, read, measures):
    solids = """a[] = Extrude{0, 0, 1}{Surface{1};}; b[] = Extrude{0, 0, 1}{Surface{2};};
        Physical Volume("a") = {a[1]}; Physical Volume("b") = {b[1]};
        Physical Surface("base") = {1, 2};"""
    text = rectangle(1, 0, 0, 1, 1) + rectangle(2, 1, 0.5, 1, 1) + solids
    expected = {"BODY": 2, "BOUNDARY": 11, "a": 1, "b": 1, "base": 2}
    assert measures(read(write("a.geo", text))) == pytest.approx(expected)


@pytest.mark.slow
def test_a_cusp_is_meshed_with_a_warning(write, read, measures):
    text = """Rectangle(1) = {0, 0, 0, 2, 2}; Disk(2) = {1, 0.5, 0, 0.5};
        BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"""
    geometry = read(write("a.geo", OCC + text))
    assert abs(measures(geometry)["BODY"] - (4 - math.pi / 4)) < geometry.gap < 1e-2
    assert geometry.mesh.distortion() >= 0.1
    assert "follows the boundary only" in geometry.warnings[0]


@pytest.mark.slow
def test_solids_are_joined_with_what_is_embedded(write, read, measures):
    text = """Box(1) = {0, 0, 0, 2, 2, 1}; Cylinder(2) = {1, 1, 1, 0, 0, 1, 0.5};
        Rectangle(50) = {0.5, 0.5, 0.5, 1, 1}; Surface{50} In Volume{1};
        Physical Volume("base") = {1}; Physical Volume("boss") = {2};
        Physical Surface("top") = {6}; Physical Surface("foil") = {50};"""
    found = measures(read(write("a.geo", OCC + text)))
    expected = {"BODY": 4 + math.pi / 4, "BOUNDARY": 16 + math.pi, "base": 4, "boss": math.pi / 4}
    assert found == pytest.approx({**expected, "top": 4, "foil": 1}, rel=1e-4)


@pytest.mark.parametrize("kernel", ["", OCC], ids=["built-in", "opencascade"])
@pytest.mark.parametrize("other", [(0.99, 0, 1, 1), (0.4, 0.4, 0.1, 0.1), (0, 0, 1, 1)])
def test_parts_that_overlap_are_refused(write, read, kernel, other):
    with pytest.raises(GeometryError, match="overlap"):
        read(write("a.geo", kernel + rectangle(1, 0, 0, 1, 1) + rectangle(2, *other)))


def test_what_is_apart_or_left_out_is_named(write, read):
    groups = """Physical Surface("a") = {1}; Physical Surface("b") = {2};
        Physical Curve("far") = {31};"""
    text = "".join(rectangle(tag, 2 * tag, 0, 1, 1) for tag in (1, 2, 3)) + groups
    unused, stray, apart = read(write("a.geo", text)).warnings
    assert "surface 3" in unused and "'far'" in stray
    assert "'a' from (2, 0) to (3, 1); 'b' from (4, 0) to (5, 1)" in apart


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["", OCC], ids=["built-in", "opencascade"])
def test_layers_of_prisms(write, read, measures, kernel):
    layers = """e[] = Extrude {0, 0, 0.5} { Surface{1}; Layers{2}; Recombine; };
        Physical Volume("bar") = {e[1]}; Physical Surface("top") = {e[0]};"""
    found = measures(read(write("a.geo", kernel + rectangle(1, 0, 0, 2, 1) + layers)))
    assert found == pytest.approx({"BODY": 1, "BOUNDARY": 7, "bar": 1, "top": 2})


def test_a_merged_mesh_is_scaled_and_refined(write, read, export, measures, tmp_path):
    export(BAR + 'Physical Surface("bar") = {1};', "a.msh", order=1)
    geometry = read(write("a.geo", 'Merge "a.msh"; RefineMesh; Mesh.ScalingFactor = 2;'))
    assert len(geometry.mesh.cells) == 4 * len(read(tmp_path / "a.msh").mesh.cells)
    assert not geometry.is_drawn and measures(geometry)["root"] == pytest.approx(2)
