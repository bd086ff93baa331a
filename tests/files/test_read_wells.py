"""Screens and surveys."""

import numpy as np
import pytest
from measuring import measures, total

import firedrake_regularize as fr

SCREENS = "{},x,y,{},rate\n1,10,20,-5,-25,-100\n2,70,20,-2,-12,30\n"
SEGMENTS = [[[10, 20, -5], [10, 20, -25]], [[70, 20, -2], [70, 20, -12]]]
# Straight down for 50, and then a quarter of a circle of radius 200 towards the east.
STATIONS = [(0, 0, 0), (50, 0, 0), (50 + 100 * np.pi / 3, 30, 90), (50 + 100 * np.pi, 90, 90)]


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None):
        (tmp_path / "wells.csv").write_text(text)
        return fr.read_lines(tmp_path / "wells.csv", columns)

    return read


def survey(header, row="{},{},{}", first=None):
    forms = [first or row] + [row] * (len(STATIONS) - 1)
    return "\n".join([header, *(form.format(*station) for form, station in zip(forms, STATIONS, strict=True))])


@pytest.mark.parametrize("label", ["well", "id"])
@pytest.mark.parametrize(
    "names",
    [
        "screen_top,screen_botm",
        "ScreenTop,ScreenBottom",
        "SCREENTOP,SCREENBOT",
        "Top of screen (m),Base of screen (m)",
        "scr_top,scr_bot",
        "ztop,zbotm",
        "top,botm",
        "perf_top_elev,perf_btm_elev",
        "filter_from,filter_to",
    ],
)
def test_screens_by_their_usual_names(read, label, names):
    source = read(SCREENS.format(label, names), "total=rate")
    assert (source.segments.tolist(), source.density.tolist()) == (SEGMENTS, [-5, 3])


@pytest.mark.parametrize("names", ["top_depth,bottom_depth", "depth_from,depth_to", "from,to", "screen_top,level"])
def test_wells_are_never_joined_across_the_map(read, names):
    with pytest.raises(ValueError, match="line 1: each row seems to be a well with a screen"):
        read(SCREENS.format("id", names), "total=rate")


def test_a_well_on_several_rows_is_not_added_up_in_silence(read):
    text = "well,x,y,top,bottom,q\nA,1,1,0,-2,6\nA,1,1,-5,-9,6\n"
    with pytest.warns(fr.RegularizationWarning, match="each is read as a screen with a total of its own"):
        read(text, "total=q")
    assert total(read(text, "total=q,id=none")) == 12
    with pytest.warns(fr.RegularizationWarning, match="line 3: .* added up. If column 'date' tells them apart"):
        read("date,x,y,top,bottom,q\n2020-01-01,1,1,0,-2,6\n2020-02-01,1,1,0,-2,7\n", "total=q")


def test_screens_that_look_like_depths_are_pointed_out(read):
    text = "x,y,screen_top,screen_bottom\n10,20,5,25\n70,20,2,12\n"
    with pytest.warns(fr.RegularizationWarning, match="z0=-screen_top,z1=-screen_bottom"):
        read(text)
    assert read(text, "z0=-screen_top,z1=-screen_bottom").segments.tolist() == SEGMENTS


@pytest.mark.parametrize(
    ("text", "columns", "wellhead"),
    [
        (survey("MD [m],Inc [deg],Azi [deg]"), None, (0, 0, 0)),
        (survey("depth,inclination,azimuth\nm,deg,deg", first="0,0,"), None, (0, 0, 0)),
        (survey("# no header"), "md,inclination,azimuth", (0, 0, 0)),
        (survey("x,y,z,MD,incl,azim", "7,8,9,{},{},{}"), None, (7, 8, 9)),
        (survey("x,y,z,MD,incl,azim", ",,,{},{},{}", "7,8,9,{},{},{}"), None, (7, 8, 9)),
        (survey("collar_x,collar_y,collar_elevation,MD,incl,azim", "7,8,9,{},{},{}"), None, (7, 8, 9)),
    ],
)
def test_a_survey_follows_circular_arcs_from_its_wellhead(read, text, columns, wellhead):
    source = read(text, columns)
    segments = source.segments - wellhead
    assert total(source) == pytest.approx(50 + 100 * np.pi, rel=1e-6)
    assert segments[0] == pytest.approx(np.array([[0, 0, 0], [0, 0, -50]]))
    assert segments[-1, 1] == pytest.approx([200, 0, -250])
    assert np.linalg.norm(segments[1:] - [200, 0, -50], axis=2) == pytest.approx(200)
    assert segments[1:, 0] == pytest.approx(segments[:-1, 1])


def test_a_survey_can_be_flattened_onto_the_map(read):
    assert read(survey("md,inc,azi"), "z=none").segments[-1, 1] == pytest.approx([200, 0])


def test_several_surveys_share_a_table_and_each_has_its_total(read):
    rows = [f"A,0,0,0,{np.pi / 2},0,6", f"B,9,9,0,{np.pi / 2},{np.pi},1"]
    rows += [f"A,0,0,{np.pi},{np.pi / 2},{np.pi / 2},6", f"B,9,9,4,{np.pi / 2},{np.pi},1"]
    source = read("\n".join(["well,x,y,MD,inc (rad),azi (rad),q", *rows]), "total=q")
    assert source.segments[-2, 1] == pytest.approx([2, 2, 0])
    assert source.segments[-1] == pytest.approx(np.array([[9, 9, 0], [9, 5, 0]]))
    assert source.density[:-1] @ measures(source.segments[:-1]) == pytest.approx(6)
    assert total(source) == 7


def test_positions_come_before_angles_and_offsets_start_at_the_wellhead(read):
    text = "MD,inc,azi,TVD,North,East,wellhead_x,wellhead_y,wellhead_z\n0,0,0,0,{},500,700,20\n13,9,9,12,{},500,700,20"
    for positions in (("0,0", "4,3"), ("700,500", "704,503")):
        assert read(text.format(*positions)).segments.tolist() == [[[500, 700, 20], [503, 704, 8]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("md,inc,azi\n0,0,0\n9,0,0\n5,0,0", "line 4: the measured depth goes back"),
        ("md,inc,azi\n0,0,0\n9,-60,0", "line 3: a station needs an inclination from 0"),
        ("md,inc,azi\n0,0,0\n9,5,", "line 3: a station needs"),
        ("x,y,z,md,inc\n1,1,0,0,0\n1,1,0,9,5", "no column for azimuth"),
        ("md,inc,azi\n0,0,0\n9,180,0", "line 3: the well turns back"),
        ("x,y,md,dip,azi\n1,1,0,-90,0\n1,1,9,-60,0", "a dip is measured up by some"),
        ("well,md,inc,azi\nA,0,0,0\nA,9,5,0\nB,0,0,0\nB,9,5,0", "each well needs the x and y of its wellhead"),
        ("x [m],y [m],md [ft],inc,azi\n1,1,0,0,0\n1,1,9,5,0", "is in ft and .* is in m"),
        ("x,y,top,bottom,md,inc,azi\n1,1,0,-5,0,0,0\n1,1,0,-5,9,5,0", "a screen along a survey is not read"),
    ],
)
def test_an_unclear_survey_is_refused(read, text, message):
    with pytest.raises(ValueError, match=f"wells.csv.*{message}"):
        read(text)


def test_a_bracket_that_turns_a_sign_is_not_a_unit(read):
    assert read(SCREENS.format("well", "screen_top (m),screen_bot (m)"), "total=rate").segments.tolist() == SEGMENTS
    for rate in ("Q (abstraction)", "rate [m3/d pumped]"):
        with pytest.raises(ValueError, match="weight"):
            read(SCREENS.format("well", "screen_top,screen_bot").replace("rate", rate))
    with pytest.raises(ValueError, match="for elevations"):
        read(SCREENS.format("well", "screen_top (m bgl),screen_bot (m bgl)"), "total=rate")
