"""What a journal's file may look like, and what is said when it cannot be read."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pymoo_vmm.journal import storage
from pymoo_vmm.journal.layout import Journal
from pymoo_vmm.trials.trials import Origin, State, Trials
from tests.journal.support import add, box, mixed, read, rows, table

STORED = Path(__file__).parent.parent / "stored" / "journal-format1.csv"
CLEAN = "heat °C,solvent,n,stir,f1,f2\n1250.5,Äther,3,1,-4.25,1234.5\n80,'=water,2,0,,\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def at(X):
    return Trials.at(np.array(X, dtype=float), Origin.model)


SAVED = {
    "clean": CLEAN.encode(),
    "semicolons": GERMAN.encode(),
    "semicolons and points": CLEAN.replace(",", ";").encode(),
    "byte-order mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode("mac-roman"),
    "Unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "titles": f"sep=;\nCampaign, spring;f1\n;;;\n\n{GERMAN}\n;;;;;\nsigned by Zoë\n".encode(),
    "units and a repeated header": (
        CLEAN.replace("f2\n", "f2\n°C,,,,%,€\n") + CLEAN.splitlines()[0]
    ).encode(),
    "no last newline": CLEAN.rstrip(",\n").encode(),
    "grouped": GERMAN.replace("1250", "1.250").replace("1234,5", "1\xa0234,5 €").encode(),
    "quoted commas": CLEAN.replace("1250.5", '"1250,5"').replace("-4.25", '"−4,25"').encode(),
    "rearranged": (
        'Who,F2 , F1,STIR,N,Solvent,HEAT_°C\n"A ""B""\nC",1.2345E+03,-4.25,TRUE,3.0,äther,1250.5\n'
        ",n/a,-,no,2,=water,80\nMean,1234.5,-4.25,0.5,2.5,,665.25\n"
    ).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_sheet_reads_the_same_however_it_was_saved_and_keeps_its_bytes(path, form):
    path.write_bytes(SAVED[form])
    add(path, mixed(), at([[1.234, 0, 4, 1], [1 / 3, 2, 5, 0]]))
    assert path.read_bytes().startswith(SAVED[form])
    trials = read(path, mixed())
    X = [[1250.5, 0, 3, 1], [80, 1, 2, 0], [1.234, 0, 4, 1], [1 / 3, 2, 5, 0]]
    assert_array_equal(trials.X, X)
    assert_array_equal(trials.values, [[-4.25, 1234.5]] + [[np.nan] * 2] * 3)
    assert trials.state.tolist() == [State.finished] + [State.pending] * 3


def test_new_rows_are_in_the_files_dialect(path):
    path.write_bytes(SAVED["Windows"])
    add(path, mixed(), at([[0.5, 0, 4, 1]]))
    assert path.read_bytes() == SAVED["Windows"] + "0,5;Äther;4;1;;\r\n".encode("cp1252")


def test_a_code_page_is_known_by_the_names_and_left_only_for_text_that_it_lacks(path):
    problem = mixed(["Äther", "вода", "水"])
    path.write_bytes("heat °C;solvent;n;stir;f1;f2;кто\n1;вода;1;1;2;3;Я\n".encode("cp1251"))
    add(path, problem, at([[1, 2, 1, 1]]))
    assert read(path, problem).X[:, 1].tolist() == [1, 2]
    assert ";3;Я\n" in path.read_text("utf-8-sig")


@quick
@given(st.lists(st.floats(allow_nan=False), min_size=2, max_size=2), st.sampled_from(",;"))
def test_numbers_survive_exactly(tmp_path_factory, values, delimiter):
    path = tmp_path_factory.mktemp("exact") / "runs.csv"
    path.write_text(delimiter.join(["x1", "x2", "f1", "f2"]))
    journal, values = Journal(path, maximize=["f2"]), np.array([values, [-0.0, 1.234]])
    written = at(np.nan_to_num(values)).finished(values)
    add(journal, box(), written)
    trials = read(journal, box())
    assert (trials.X.tobytes(), trials.values.tobytes()) == (written.X.tobytes(), values.tobytes())


@quick
@given(st.lists(st.text("=+-@'\",;\t\r\n 1.eaAé", max_size=4), min_size=1, max_size=6, unique=True))
def test_any_text_reads_back_and_is_no_formula(tmp_path_factory, options):
    path, problem = tmp_path_factory.mktemp("text") / "runs.csv", mixed(options)
    journal = Journal(path, objectives=["=" + options[0], "@cost"])
    add(journal, problem, at([[1, i, 1, 1] for i in range(len(options))]))
    assert read(journal, problem).X[:, 1].tolist() == list(range(len(options)))
    texts = [row["solvent"] for row in rows(path)] + list(rows(path)[0])
    assert not any(text.startswith(tuple("=+-@\t\r")) for text in texts)


@pytest.mark.parametrize("header", ["", "heat °C;solvent;n;stir;f1;f2"])
def test_options_of_any_type_read_back(path, header):
    options = [1, "1", True, None, -2.5, 1.125, "007", "1/2", (1, 2), object(), object(), np.sin]
    path.write_text(header, "utf-8")
    add(path, mixed(options), at([[1, i, 1, 1] for i in range(len(options))]))
    anew = [object() if type(option) is object else option for option in options]
    assert read(path, mixed(anew)).X[:, 1].tolist() == list(range(len(options)))
    assert "'007" in path.read_text("utf-8")


def test_a_maximised_objective_is_positive_in_the_file(path):
    journal = Journal(path, ["a", "seconds"], ["yield", "error"], maximize="yield")
    add(journal, box(), at([[1, 2]]).finished(np.array([[-80.0, 3.0]])))
    row = rows(path)[0]
    assert (row["yield"], row["error"], row["seconds"], row["vmm_error"]) == (
        "80.0",
        "3.0",
        "2.0",
        "",
    )
    assert read(journal, box()).values.tolist() == [[-80, 3]]


def test_results_decide_the_state_unless_the_state_rules_them_out(path):
    lines = ["1,1,2,3,pending", "1,2,failed,,", "1,3,NaN,4,", "1,4,2,3,Discarded", "1,5,,,failed"]
    path.write_text("\n".join(["x1,x2,f1,f2,state", *lines, "1,6,2,,done", "1,7,2,3,done"]))
    with pytest.warns(UserWarning, match="row 7, column 'f2' is empty"):
        states = [State(state).name for state in read(path, box()).state]
    assert " ".join(states) == "finished failed failed discarded failed pending finished"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1234.5", '"1,234"', "row 2, column 'f2': '1,234' is ambiguous"),
        ("1234.5", "1.234.567", "row 2, column 'f2': '1.234.567' is not a number"),
        ("1234.5", "45%", "row 2, column 'f2': '45%' is not a number"),
        ("1234.5", "#DIV/0!", "row 2, column 'f2': '#DIV/0!' is not a number"),
        ("1234.5", "1234,5", "row 2: 7 cells under 6 headings"),
        ("80,", ",", "row 3, column 'heat °C': '' is empty"),
        ("80,", "inf,", "row 3, column 'heat °C': 'inf' is not finite"),
        ("Äther", "Ether", "row 2, column 'solvent': 'Ether' is not one of the options"),
        (",3,", ",2.5,", "row 2, column 'n': '2.5' is not a whole number"),
        (",3,1", ",3,2", "row 2, column 'stir': '2' is neither 0 nor 1"),
        ("Äther", '"Äther', "row 2: a quotation mark is not closed"),
        ("f2\n", "f2,F1\n", "two columns named 'f1'"),
        ("f2\n", "cost\n", "another problem: it has no column 'f2'"),
        ("f2\n", "f2,f3\n", "another problem: it has more"),
        ("f2\n", "f2,journal format 1 (5x 2f 0g)\n", "another problem: it has more"),
        ("f2\n", "f2,journal format 2\n", "Upgrade pymoo-vmm"),
        ("heat", "PK\3\4", "Save the workbook as CSV"),
    ],
)
def test_what_is_unclear_is_named(path, old, new, message):
    path.write_text(CLEAN.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        read(path, mixed())


def test_a_row_of_ambiguous_numbers_is_not_taken_for_a_remark(path):
    path.write_text("x1;x2;f1;f2\n1.234;1.500;2.000;3.125\n")
    with pytest.raises(ValueError, match=r"row 2, column 'x1': '1\.234' is ambiguous"):
        read(path, box())


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"variables": ["a"]}, "list of 2 name"),
        ({"variables": ["a", "f1"]}, "different names"),
        ({"maximize": ["yield"]}, "maximize must name objectives"),
    ],
)
def test_bad_names_are_refused(path, names, message):
    with pytest.raises(ValueError, match=message):
        read(Journal(path, **names), box())


def test_a_file_over_the_limit_is_not_read(path):
    with path.open("wb") as file:
        file.truncate(storage.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="size limit of 250 MB"):
        read(path, box())


def stored_journal(path):
    return Journal(path, objectives=["yield", "cost"], maximize=["yield"])


def test_the_stored_journal_of_format_1_opens():
    trials, extras, _ = table(stored_journal(STORED), mixed()).read()
    assert trials.id.tolist() == [0, 1, 2, 3]
    assert trials.X.tolist() == [[0.1, 0, 3, 1], [1e-07, 1, 9, 0], [80, 2, 1, 0], [1 / 3, 0, 2, 1]]
    assert_array_equal(trials.values, [[-45.25, 12], [np.nan] * 2, [3, np.inf], [-0.1, 1234.5678]])
    assert [State(s).name for s in trials.state] == ["finished", "failed", "discarded", "finished"]
    assert [Origin(o).name for o in trials.origin] == ["sample", "model", "check", "probe"]
    assert extras["vmm_error"].tolist() == [None, 'OSError: "Ä", not found', None, None]
    assert_array_equal(extras["mass"], [2.5, np.nan, 1, 7])


def test_a_journal_cut_at_any_byte_gives_its_whole_rows_and_no_wrong_number(path):
    data, whole = STORED.read_bytes(), read(stored_journal(STORED), mixed())
    for size in range(data.index(b"\n"), data.index(b"\n2,")):
        path.write_bytes(data[:size])
        with warnings.catch_warnings(action="ignore"):
            trials = read(stored_journal(path), mixed())
        assert 0 <= len(trials) - max(data[:size].count(b"\n") - 1, 0) <= 1
        assert_array_equal(trials.values, whole.values[: len(trials)])


def test_a_row_typed_at_the_end_of_a_runs_journal_is_not_torn(path):
    path.write_bytes(STORED.read_bytes() + ",5,Äther,1,1,20,30".encode())
    assert read(stored_journal(path), mixed()).values[-1].tolist() == [-20, 30]


def test_a_sheet_that_was_saved_meanwhile_is_not_overwritten(path):
    path.write_text(CLEAN, "utf-8")
    opened = table(path, mixed())
    path.write_text(GERMAN + "\n", "utf-8")
    with pytest.raises(RuntimeError, match="saved by another program"):
        opened.sheet.replace([])
    assert path.read_text("utf-8") == GERMAN + "\n"
