import io
from typing import get_args

import polars as pl
import pytest

import riskcast
from riskcast.io.files import read_batches, read_file
from riskcast.io.publishers import LAYOUTS
from riskcast.io.reading import FileOptions, LayoutName, ReadState
from riskcast.io.table import LINE, user_columns
from riskcast.onboarding.published import published_layout
from riskcast_service.cli import flags
from tests import books
from tests.books import refused
from tests.io.forms import as_xlsx

NAMES = ["id", "month", "status", "x"]
ROWS = "L1,2024-01,Open,1.5\nL1,2024-02,Open,2.5\nL2,2024-01,Shut,3.5\n"
# The filled fields of one row of each layout, counted from 1, and the number of fields.
PUBLISHED = {
    "fannie_mae": ({2: "000123456789", 3: "032021", 14: "012021", 31: "OH", 40: "00"}, 113),
    "fannie_mae_performance": ({1: "123456789012", 2: "03/01/2009", 9: "01/2039", 11: "X", 12: "N"}, 31),
    "fannie_mae_acquisition": ({1: "123456789012", 2: "B", 4: "5.5", 7: "01/2009", 19: "OH", 22: "FRM"}, 24),
    "freddie_mac_servicing": ({1: "F20Q10000001", 2: "202003", 3: "90000.00", 4: "RA", 11: "3.5"}, 32),
    "freddie_mac_origination": ({1: "9999", 2: "202003", 4: "205002", 13: "3.5", 17: "OH", 20: "F20Q10000001"}, 32),
}


def read(text, **options):
    frame, notices = read_file(text if isinstance(text, bytes) else text.encode(), **options)
    return frame.select(user_columns(frame)), [each.code for each in notices]


def line(fields, width):
    return "|".join(fields.get(at + 1, "") for at in range(width)) + "\n"


@pytest.mark.parametrize(
    "text",
    [ROWS, "1,0,0,0\n2,0,1,1\n", "a,x,NA,4\nb,y,3,5\n", "7,Open,Open,XX\n8,Open,Shut,1\n", "L1,2024-01,Open,1\n"],
)
def test_a_file_with_no_header_says_so_and_takes_names(text):
    with refused("unreadable_file", "no header", "4 columns", "`column_names`"):
        read(text)
    frame, warnings = read(text, column_names=NAMES)
    assert (frame.columns, frame.height, warnings) == (NAMES, text.count("\n"), [])


@pytest.mark.parametrize(
    "text",
    [
        "id,2019,2020\n1,2019,5\n2,4,6\n",
        "id,1,2\nA1,1,2\nA2,1,2\n",
        "name,1999,2000\nAda,5,6\nBo,7,8\n",
        "a,b\nx,y\n",
        "id,default\n1,default\n2,paid\n",
    ],
)
def test_a_header_of_years_or_of_its_own_values_is_a_header(text):
    assert read(text)[0].columns == text.split("\n")[0].split(",")


def test_rows_emptier_than_the_rest_are_not_taken_for_titles():
    frame, warnings = read("Loan tape\n1,5,,,,\n2,6,,,,\n3,7,1,2,3,4\n", column_names="a, b, c, d, e, f")
    assert (frame["a"].to_list(), warnings) == (["1", "2", "3"], ["rows_skipped"])


@pytest.mark.parametrize("names", [NAMES[:3], [*NAMES, "y"]])
def test_a_wrong_count_of_names_is_refused(names):
    with refused("unreadable_file", f"{len(names)} names", "4 columns"):
        read(ROWS, column_names=names)


@pytest.mark.parametrize("names", [["a", "a"], ["a", ""], ["a", 1], "a", {"a", "b"}, 3])
def test_unusable_names_are_refused(names):
    with refused("invalid_request", "`column_names`"):
        riskcast.File("tape.csv", column_names=names)


def test_a_header_never_becomes_a_row():
    expected, _ = read(ROWS, column_names=NAMES)
    assert read(f"id,month,status,x\n{ROWS}", column_names=NAMES[::-1])[0].equals(expected)
    for header in ("a,b,c,d", "0,1,2,3"):
        frame, warnings = read(f"{header}\n{ROWS}", column_names=NAMES)
        assert (frame.equals(expected), warnings) == (True, ["header_replaced"])
    assert read(f"a,b,c,d\n{ROWS}", column_names=NAMES, header_row=1)[1] == []
    assert read(f"a,b,c,d\n{ROWS}", column_names=NAMES, header_row=0)[0].height == 4


@pytest.mark.parametrize("corner", ["A1", "C1"])
def test_names_count_the_empty_columns_inside_a_sheet(corner):
    rows = pl.DataFrame({"id": [1, 2], "month": [None, None], "status": ["a", "b"], "x": [0.5, 1.5]})
    rows.write_excel(buffer := io.BytesIO(), include_header=False, position=corner)
    with refused("unreadable_file", "no header", "4 columns"):
        read(buffer.getvalue())
    assert read(buffer.getvalue(), column_names=NAMES)[0].equals(rows.cast(pl.String))


def test_a_spec_names_the_columns_of_its_files(tmp_path):
    book, spec = riskcast.examples.pbc(), riskcast.examples.pbc_spec()
    subject = spec["data"]["subject"]
    ages = book.group_by(subject).agg(pl.col("age").first())
    book.drop("age").write_csv(tmp_path / "visits", include_header=False)
    ages.write_csv(tmp_path / "ages", include_header=False)
    spec["covariates"] = [{"column": "age"}]
    expected = books.estimates(riskcast.fit(book, spec))
    spec["data"]["column_names"] = book.drop("age").columns
    spec["joins"] = [{"dataset": "ages", "subject": subject, "columns": ["age"], "column_names": ages.columns}]
    model = riskcast.fit(tmp_path / "visits", spec, tables={"ages": tmp_path / "ages"})
    assert books.estimates(model) == pytest.approx(expected)


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_layout_is_known_by_its_values_or_its_header(name):
    row = line(*PUBLISHED[name])
    frame, _ = read(row * 3)
    for text in (row * 3, "|".join(frame.columns) + "|\n" + row * 3):
        state = ReadState(FileOptions())
        (batch,) = read_batches(io.BytesIO(text.encode()), state)
        assert (state.reading.layout, state.notices, batch.height) == (name, [], 3)
    sheet, _ = read(as_xlsx([[cell or None for cell in row.strip().split("|")]] * 3))
    assert sheet.equals(frame[sheet.columns])
    known = published_layout(frame.columns)
    assert frame[known.subject][0] in ("000123456789", "123456789012", "F20Q10000001")
    assert known.has_histories == (name.split("_")[-1] not in ("acquisition", "origination"))
    assert not known.closing & set(known.usual)
    assert len(set(LAYOUTS[name].fields)) == len(LAYOUTS[name].fields)


def test_a_file_as_wide_as_a_layout_is_not_taken_for_it():
    text = line({1: "1", 2: "2024-01"}, 31) * 3
    with refused("unreadable_file", "no header"):
        read(text)
    assert read(text, layout="fannie_mae_performance")[1] == ["layout_doubtful"]
    with refused("unreadable_file", "31 columns", "108"):
        read(text, layout="fannie_mae")
    assert published_layout(["Loan Identifier", "Monthly Reporting Period", "Zero Balance Code"]) is None


@pytest.mark.parametrize("remark", ["Loans outside the policy", "Retail,,,", ",,see note 2,", "Subtotal,,,4", "* * *"])
def test_a_heading_among_the_rows_is_skipped_with_a_warning(remark):
    frame, notices = read_file(f"id,month,status,x\n{ROWS}\n{remark}\n{ROWS * 5}".encode())
    assert (frame.height, 6 in frame[LINE]) == (18, False)
    assert [(each.code, "line 6" in each.detail) for each in notices] == [("rows_skipped", True)]


@pytest.mark.parametrize("lone", ["L3,,,", "K-9,,,", ",,Open,"])
def test_a_row_with_one_value_is_not_a_heading(lone):
    frame, warnings = read(f"id,month,status,x\n{ROWS}{lone}\n{ROWS * 5}")
    assert (frame.height, warnings) == (19, [])


def test_a_layouts_rules_give_each_loan_its_first_outcome():
    ends = {"late": ("3", ""), "owned": ("RA", ""), "sold": ("XX", "09"), "paid": ("0", "01"), "bought": ("1", "96")}
    rows = ""
    for loan, end in enumerate([*ends.values(), ("2", ""), ("XX", ""), ("4", "01")]):
        for month, (late, code) in enumerate([("0", ""), ("0", ""), end], 1):
            rows += line({1: f"F20Q1000000{loan}", 2: f"20200{month}", 4: late, 9: code}, 32)
    frame, _ = read(rows)
    known = published_layout(frame.columns)
    spec = {"data": known.data, "event": known.event, "exits": known.exits, "period": known.period, "horizon": 1}
    summary = riskcast.fit(frame, spec | {"covariates": [], "options": {"shock": "none"}}).diagnostics.data
    assert ([each.count for each in summary.outcomes], summary.censored) == ([4, 1, 1], 2)


def test_the_command_lines_layouts_are_the_librarys():
    flag = get_args(get_args(get_args(flags._FILE_FLAGS["layout"])[0])[0])
    assert flag == get_args(LayoutName) == tuple(LAYOUTS)
    assert flags.named_files(["a=a.txt", 'a:column-names=id, "b,c"'])["a"].column_names == ("id", "b,c")
