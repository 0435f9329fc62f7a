from dataclasses import asdict
from datetime import UTC, date
from zoneinfo import ZoneInfo

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.results.labels import clean_value
from rrvq_common.storage.homes import Change, Home
from rrvq_headend.homes.dates import Dates
from rrvq_headend.homes.sheet import as_lines, read_changes
from rrvq_headend.reports.render.exports import csv_text
from support.sample_seconds import T0

PLAIN = 'receiver,region,contract_start\nMüller,"Süd, Ost",2027-02-01\nb,,2027-01-31\n'
LOCAL = "Home;Region;Contract start\r\nMüller;Süd, Ost;01.02.2027\r\nb;;31.01.2027\r\n"
CHANGES = [
    Change("Müller", {"region": "Süd, Ost"}, {"contract_start": date(2027, 2, 1)}),
    Change("b", {"region": ""}, {"contract_start": date(2027, 1, 31)}),
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(data, known=(), order=None):
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_changes(path, known, ZoneInfo("Europe/Berlin"), order)

    path = tmp_path_factory.mktemp("sheet") / "homes.csv"
    return read


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        LOCAL.encode("cp1252"),
        LOCAL.replace(";", "\t").encode("utf-16"),
        "sep=;\nOur homes, by name;;\n;;\n" + LOCAL.replace("\r\n", ";;\r") + ";;\n \n",
        PLAIN.replace(",", ", ").replace("ü", "u\u0308"),
        PLAIN + PLAIN,
        PLAIN + "\nTwo homes in all,,\n",
        PLAIN.replace("2027-02-01", "2/1/2027").replace("2027-01-31", "1/31/2027 12:00 AM"),
        PLAIN.replace("2027-02-01", "01/02/2027").replace("2027-01-31", "31/01/2027 0:00"),
        PLAIN.replace("2027-02-01", "1-Feb-27").replace("2027-01-31", '"January 31, 2027"'),
    ],
)
def test_each_way_of_saving_gives_the_same(read, data):
    assert read(data) == CHANGES


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("home,contract_end\n\na,01/02/2027", "line 3: '01/02/2027' can be read in several ways"),
        ("home,contract_end\na,27/01/31", "several ways"),
        ("home,contract_end\na,13/02/2027\nb,02/13/2027", "has the day first, but 02/13/2027"),
        ("home,contract_end\na,46418", "'46418' is not a date"),
        ("home,contract_end\na,2027-02-30", "is not a date"),
        ("home,contract_end\na,2027-02-03 18:00", "whole days"),
        ("home,region\na,x\nb,y\na,z", "line 4: 'a' is on line 2 too"),
        ("home,region\na,Süd, Ost", "'Ost' is in a column without a heading"),
        ('home,region\na,"x\nb,y\n', "the quotes from line 2 on"),
        ("home,region,Region\na,x,y", "two columns are called region"),
        ("home,channel\na,one", "'channel' has a meaning of its own"),
        ("home,region\n,x", "line 2: a home has no name"),
        ("home,region\n7,x", "did you mean '007'"),
        ("home,region\nAttic,x", "did you mean 'attic'"),
        ("home,serial\na,1.23457E+11", "a spreadsheet has put"),
        ("home,region\na,\x1b[2J", "control character"),
        ("a,north\nb,south", "no column has the heading"),
        ("", "no column has the heading"),
        ("home,region\n", "no homes"),
        (b"PK\x03\x04\0\0", "save it as CSV"),
    ],
)
def test_what_is_unclear_is_refused_by_its_place(read, data, words):
    with pytest.raises(RrvqError, match=f"homes.csv.*{words}"):
        read(data, known={"007", "attic"})


def test_the_order_of_dates_can_be_given(read):
    for order, day in (("dmy", date(2027, 2, 1)), ("mdy", date(2027, 1, 2))):
        assert read("id,contract_end\na,1/2/27", order=order)[0].terms == {"contract_end": day}


def test_a_retirement_is_in_the_policys_zone_unless_it_has_an_offset(read):
    changes = read("id,retired\na,15.01.2027 09:00\nb,2027-01-15T08:00Z\nc,1/15/2027 9:00 AM")
    assert [change.terms["retired"] for change in changes] == [T0] * 3
    assert Dates(UTC).moment("1/15/2027 8:00:00 PM") == T0 + 12 * 3600


TEXT = st.text("=+-@'\";,| a1é", min_size=1, max_size=6)


@given(TEXT.filter(str.strip), TEXT.map(clean_value))
@example("'=1", "a;=b;'-c")
@example(' ="a"', '="a"')
def test_an_export_is_read_back_as_it_was(read, name, value):
    home = Home(name, {"name": value, "-x": "y"}, date(2027, 1, 1), date.max, T0)
    text = csv_text(as_lines([home], ZoneInfo("Asia/Tokyo")))
    (change,) = read(text, known={name})
    assert {"name": change.name, "labels": change.labels, **change.terms} == asdict(home)
