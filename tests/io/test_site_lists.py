"""Lists of sites as agencies publish them. Nothing here needs an extra."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from pyomo_mesp import InvalidInputError, covariance_from_coordinates
from pyomo_mesp.io.sites import read_sites

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
ABC = ["A", "B", "C"], [[10, 40], [11, 41], [10, 42]]


@pytest.fixture
def file(tmp_path):
    def file(text):
        (path := tmp_path / "sites.txt").write_text(text, encoding="utf-8")
        return path

    return file


@pytest.mark.parametrize(
    ("name", "labels", "points"),
    [
        ("sites_repeated.csv", *ABC),
        ("sites_blank_row.csv", *ABC),
        (
            "sites_fixed_width.txt",
            ["00001", "00002", "00003"],
            [[8.1, 47.1], [9.3, 48.2], [7.7, 50.5]],
        ),
    ],
)
def test_three_sites(name, labels, points):
    sites = read_sites(INPUTS / name)
    assert (sites.labels, sites.points.tolist(), sites.geographic) == (labels, points, True)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        # The ruler is wider than the data below it.
        (
            "Stations_id Stationshoehe geoBreite geoLaenge Stationsname Bundesland\n"
            "----------- ------------- --------- --------- ------------------- ----------\n"
            "00001      478     40.0000   10.0000 A               Nord\n"
            "00003       20     41.0000   11.0000 B an der Au     Sued Ost\n"
            "00011     1202     42.0000   10.0000 C               Nord\n",
            {"label": "Stationsname"},
        ),
        (
            "XX001  40.0000   10.0000   10.1    A              GSN  41196\n"
            "XX002  41.0000   11.0000  119.2 NY B an der Au\n"
            "XX003  42.0000   10.0000   34.0    C                   41194\n",
            {"label": 5, "columns": [1, 2], "geographic": True},
        ),
        (
            "Synthetic stations\n\n"
            "Station name    Height (m)   Lat    Lon\n"
            "A                      470  40.0   10.0\n"
            "B an der Au                 41.0   11.0\n"
            "C                       15  42.0   10.0\n",
            {},
        ),
    ],
    ids=["ruled", "no header", "titled"],
)
def test_fixed_widths(file, text, options):
    sites = read_sites(file(text), **options)
    assert sites.labels == ["A", "B an der Au", "C"]
    assert sites.points.tolist() == ABC[1] and sites.geographic


def test_a_site_repeated_a_little_way_off(file):
    text = "site,x,y\nA,0,0\nB,5000,0\nA,3,4\nC,0,9000\n"
    assert read_sites(file(text)).points.tolist() == [[0, 0], [5000, 0], [0, 9000]]
    for moved in (text + "C,0,9400\n", text + "C,0,9020\nD,0,9100\n"):
        with pytest.raises(InvalidInputError, match="Line 6, column 1: 'C' is a duplicate"):
            read_sites(file(moved))


def test_a_site_without_a_place_is_no_blank_row(file):
    with pytest.raises(InvalidInputError, match="Line 3.*missing"):
        read_sites(file("site,x,y\nA,0,0\nB,NA,NA\nC,1,1\n"))
    with pytest.raises(InvalidInputError, match="-9999 looks like a code"):
        read_sites(file("site,x,y\nA,0,0\nB,-9999,-9999\nC,1,1\nD,2,5\n"))


def test_degrees_under_other_names_are_not_silently_planar(file):
    path = file("site,szer,dl\nA,50.1,19.9\nB,52.2,21.0\nC,54.4,18.6\n")
    with pytest.raises(InvalidInputError, match="--geographic.*--no-geographic"):
        covariance_from_coordinates(path, length_scale=50)


def test_several_tables_need_a_choice(file):
    rows = "".join(f"{name},{k},{k * k}\n" for k, name in enumerate("ABCD"))
    path = file(f"Old\nsite,x,y\n{rows}\nNew\nsite,x,y\n{rows.replace('9', '7')}")
    with pytest.raises(InvalidInputError, match="--table 1"):
        read_sites(path)
    assert read_sites(path, table=2).points[-1].tolist() == [3, 7]


def test_metres_in_geojson():
    with pytest.raises(InvalidInputError, match="--no-geographic"):
        read_sites(INPUTS / "projected.geojson")
    sites = read_sites(INPUTS / "projected.geojson", geographic=False)
    np.testing.assert_array_equal(sites.positions[:2], [[900, 500], [909, 501]])


def test_without_pyproj_only_wgs_84_is_known(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    data = json.loads((INPUTS / "sites.geojson").read_text())

    def written(name):
        return file(json.dumps(data | {"crs": {"type": "name", "properties": {"name": name}}}))

    for name in ("urn:ogc:def:crs:OGC:1.3:CRS84", "EPSG:4326", "EPSG:4258", "EPSG:4269"):
        assert read_sites(written(name)).geographic
    with pytest.raises(InvalidInputError, match=r"\[geo\].*--geographic.*--no-geographic"):
        read_sites(written("EPSG:4674"))
    assert read_sites(written("EPSG:4674"), geographic=True).geographic
