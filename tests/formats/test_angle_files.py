import numpy as np
import pytest

from astra_dict.formats.angle_files import read_angle_file
from astra_dict.formats.angle_list import AngleList
from astra_dict.scans.angles import is_full_turn, separation, spread_views, to_radians

ANGLES = [-7.5, 0.0, 7.25, 15.0, 22.5]
PLAIN = "-7.5\n0\n7.25\n15\n22.5\n"


def read(tmp_path, content):
    path = tmp_path / "angles.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_angle_file(path)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(".", ","),
        PLAIN.replace("-", "\u2212").replace("\n", "\u00b0\n"),
        *(
            f"Winkel in \u00b0\n{PLAIN}".encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        f"Scan 12 of 3 May 2024\n\n# made by the stage\nangle\n{PLAIN}end\n",
        "-7.5, 0, 7.25, 15, 22.5",
        "-7.5,0,7.25,15,22.5,",
        "-7,5;0;7,25;15;22,5",
        "-7,5 0 7,25 15 22,5",
        "[-7.5e0  0.    7.25 15.\n 22.5 ]",
        '"-7,5"\n"0"\n"7,25"\n"15"\n"22,5"\n',
        "0 -7.5\n1 0\n2 7.25\n3 15\n4 22.5\n",
        ",0\n0,-7.5\n1,0.0\n2,7.25\n3,15.0\n4,22.5\n",
        "time;Theta (deg)\n0,1;-7,5\n0,4;0\n0,5;7,25\n0,9;15\n1,2;22,5\n",
        "time,angle\ns,deg\n0.1,-7.5\n0.4,0\n0.5,7.25\n0.9,15\n1.2,22.5\n",
        "p_0.tif\t-7.5\np_1.tif\t0\np_2.tif\t7.25\np_3.tif\t15\np_4.tif\t22.5\nTotal\t37.25\n",
    ],
)
def test_lists_are_read_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content).values.tolist() == ANGLES


def test_whole_numbers_after_an_index_are_not_decimals(tmp_path):
    assert read(tmp_path, "0,0\n1,5\n2,10\n3,15\n").values.tolist() == [0, 5, 10, 15]
    assert read(tmp_path, "0,5\n1,5\n2,5\n3,5\n").values.tolist() == [0.5, 1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no numbers"),
        ("0\n1O\n20\n30\n", "Line 2"),
        ("angle\nNaN\n10\n20\n", "Line 2"),
        ("(7.5)\n0\n7.5\n", "Line 1"),
        ("0,10\n1,20\n2,30\n3,40\n", "decimal comma"),
        ("0.3 0\n0.1 10\n0.7 20\n", "2 columns"),
        (b"PK\x03\x04\x00\x00" + bytes(range(1, 99)), "not a text file"),
    ],
)
def test_ambiguous_lists_are_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


def test_a_unit_in_the_header_is_followed(tmp_path):
    assert read(tmp_path, "theta [rad]\n0\n1\n2\n").unit == "radians"
    assert read(tmp_path, "radiographs of a gradient\n0\n1\n2\n").unit is None


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "angles.npy", np.array([0, {}], object))
    with pytest.raises(OSError, match="objects"):
        read_angle_file(tmp_path / "angles.npy")


@pytest.mark.parametrize("scale", [1, np.pi / 180])
def test_an_unstated_unit_is_guessed_aloud(scale):
    radians, words = to_radians(AngleList(np.arange(0, 180, 10) * scale, None, "here"), None)
    np.testing.assert_allclose(radians, np.deg2rad(np.arange(0, 180, 10)))
    assert "guessed" in words


@pytest.mark.parametrize(("last", "stated", "true"), [(3.1, "degrees", "radians"), (179, "radians", "degrees")])
def test_a_unit_that_contradicts_the_range_needs_confirming(last, stated, true):
    angles = AngleList(np.linspace(0, last, 30), stated, "here")
    with pytest.raises(ValueError, match="--angle-unit"):
        to_radians(angles, None)
    assert to_radians(angles, true)[0].max() == pytest.approx(3.1, abs=0.03)


@pytest.mark.parametrize("count", [24, 25])
@pytest.mark.parametrize(("first", "last"), [(0, 180), (0, 360), (-90, 90), (270, 90), (0, 250), (0, 720)])
def test_kept_views_have_evenly_spread_directions(count, first, last):
    angles = np.deg2rad(np.linspace(first, last, 1441))
    kept = angles[spread_views(angles, count)]
    directions = np.sort(kept % np.pi)
    np.testing.assert_allclose(np.diff(directions, append=directions[0] + np.pi), np.pi / count, atol=0.01)
    assert is_full_turn(kept) == (abs(last - first) >= 360)


def test_kept_views_span_a_limited_arc():
    angles = np.deg2rad(np.arange(-60, 61))
    assert np.abs(separation(angles[spread_views(angles, 5)], np.deg2rad([-60, -30, 0, 30, 60]), np.pi)).max() < 1e-9
