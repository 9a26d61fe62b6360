"""Decks as Abaqus and CalculiX write them."""

import pytest

from meshes import GeometryError, source_files

NODES = "".join(
    f"{1 + i + 3 * j + 6 * k}, {i}., {j}., {k}.\n"
    for k in (0, 1)
    for j in (0, 1)
    for i in (0, 1, 2)
)
BRICKS = """*Element, type=DC3D8
1, 1, 2, 5, 4, 7, 8,
   11, 10
** The second brick.
2, 2, 3, 6, 5, 8, 9, 12, 11
"""
DECK = f"""*Heading
A bar, *not* a plate
*Part, name=Bar
*Include, input=nodes.txt
{BRICKS}*Nset, nset=Set-1, generate
1, 12, 1
*Elset, elset=Set-1, generate
1, 2
*Solid Section, elset=Set-1, material=Steel
,
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=BAR
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Nset, nset="Hot end", instance=Bar-1
1, 4, 7, 10,
*Nset, nset=corner, instance=Bar-1
1, 2, 7, 8, 4, 10
*Nset, nset=edge
Bar-1.3, Bar-1.9
*Elset, elset=Set-1, instance=Bar-1
2,
*Elset, elset=_top_S2, internal, instance=Bar-1, generate
1, 2, 1
*Surface, type=ELEMENT, name=top
_TOP_S2, S2
Bar-1.2, S4
*Surface, name=skin
Bar-1.Set-1,
*End Assembly
*Step
*Node Output
NT
*End Step
"""


@pytest.mark.slow
def test_instances_sets_and_surfaces(write, read, measures):
    nodes, path = write("nodes.txt", "*NODE\n" + NODES), write("a.inp", DECK)
    geometry = read(path)
    groups = {"Hot end": 1, "corner": 2, "edge": 1, "top": 3, "skin": 10}
    regions = {"Bar-1.Set-1": 2, "Set-1": 1}
    assert measures(geometry) == pytest.approx({"BODY": 2, "BOUNDARY": 10, **groups, **regions})
    assert geometry.mesh.points.min(axis=0) == pytest.approx([9, 0, 0])
    assert geometry.mesh.points.max(axis=0) == pytest.approx([10, 2, 1])
    assert source_files(path) == (path, nodes)
    assert not geometry.warnings


def test_collapsed_bricks_are_prisms(write, read, measures):
    cells = "*Element, type=C3D8R\n1, 1, 2, 5, 5, 7, 8, 11, 11\n2, 1, 5, 4, 4, 7, 11, 10, 10\n"
    geometry = read(write("a.inp", f"*Node\n{NODES}{cells}*Step\n"))
    assert measures(geometry) == pytest.approx({"BODY": 1, "BOUNDARY": 6})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"*Node\n{NODES}{BRICKS}*Element, type=U1\n3, 1, 2\n", "type U1"),
        (f"*Node\n{NODES}*Ngen\n1, 3\n{BRICKS}", r"\*Ngen"),
        (f"*Node\n{NODES}{BRICKS[:-6]}", "does not have 8 nodes"),
        (f"*Node\n{NODES}{BRICKS[:-2]}", "cut short"),
        (f"*Node\n{NODES}", "cut short"),
        (f"*Node\n{NODES[:-16]}\n{BRICKS}", "not defined"),
        (f"*Part, name=a\n*Node\n{NODES}{BRICKS}", r"\*Part has no end"),
        (DECK, "nodes.txt, which is missing"),
    ],
    ids=range(8),
)
def test_bad_decks_are_refused(write, read, text, message):
    with pytest.raises(GeometryError, match=message):
        read(write("a.inp", text))
