import csv
import io
import json
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mfgflow
from mfgflow import InputError, MfgflowWarning
from mfgflow.formats.game_tables import read_games
from mfgflow.games import (
    Cybersecurity,
    Family,
    Graph,
    Infection,
    LinearCongestion,
    Quadratic,
    Zero,
    build_graph,
)

DOMAIN = Family(Cybersecurity(), Infection()).domain
CLEAN = "name,eta_1,eta_2,eta_3,eta_4,kappa\nZoé,0.1,0.2,0.3,0.4,2.5\nb,1,0,0,0,10\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def write(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        "sep=;\r\nMy games, v2;;\r\n;;;\r\n" + GERMAN.replace("\nb", "\n;;;;;\nb"),
        CLEAN.replace(",", "   "),
        ",name,eta_1,eta_2,eta_3,eta_4,kappa\n0,Zoé,0.1,0.2,0.3,0.4,2.5\n1,b,1.0,0,0,0,1e1\n",
        '"name" "eta.1" "eta.2" "eta.3" "eta.4" "kappa"\n'
        '"1" "Zoé" .1 .2 .3 .4 2.5\n"2" "b" 1 0 0 0 10\n',
        "KAPPA_1, Eta UI, Eta US, Eta DI, Eta DS, Name\n"
        "2.5, 40%, 30%, 1/5, 0.1, Zoé\n10,0,0,0,1,b,\n",
        'name,eta_1,eta_2,eta_3,eta_4,kappa\nZoé,"0,1","0,2","0,3","0,4","2,5"\nb,1,0,0,0,10\n',
    ],
)
@pytest.mark.filterwarnings("error")
def test_saved_forms_of_one_file(tmp_path, content):
    games = read_games(write(tmp_path, content), DOMAIN)
    assert games.eta.tolist() == [[0.1, 0.2, 0.3, 0.4], [1, 0, 0, 0]]
    assert games.kappa.tolist() == [[2.5], [10]]
    assert games.names == ["Zoé", "b"]


def test_a_code_page_is_noted_and_can_be_named(tmp_path):
    with pytest.warns(MfgflowWarning, match="Windows-1252"):
        assert read_games(write(tmp_path, GERMAN.encode("cp1252")), DOMAIN).names[0] == "Zoé"
    russian = write(tmp_path, CLEAN.replace("Zoé", "Зоя").encode("cp1251"))
    assert read_games(russian, DOMAIN, encoding="cp1251").names[0] == "Зоя"


def test_a_space_groups_thousands(tmp_path):
    path = write(tmp_path, GERMAN.replace(";10", ";1\u202f234\u202f567,125"))
    assert read_games(path, DOMAIN).kappa.tolist() == [[2.5], [1234567.125]]


def test_rounded_eta_is_rescaled_with_a_note(tmp_path):
    path = write(tmp_path, "eta_1,eta_2,eta_3\n0.333,0.333,0.333\n")
    with pytest.warns(MfgflowWarning, match="rescaled to sum to 1, on line 2"):
        assert read_games(path, Family(Quadratic(), Zero()).domain).eta == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.4", "0.45"), "line 2, columns eta_1 to eta_4: eta sums to 1.05"),
        (CLEAN.replace("0.1,0.2", "-0.1,0.4"), "line 2, column eta_1: a mass must be from 0 to 1"),
        (CLEAN.replace("2.5", "NaN"), "line 2, column kappa: 'NaN' is not a finite number"),
        (CLEAN.replace("2.5", "1e999"), "not a finite number"),
        (CLEAN.replace(",2.5", ""), "line 2, column kappa"),
        (CLEAN.replace("2.5", "2,5"), "7 cells under 6 headings"),
        (GERMAN.replace(";10", ";1.000"), "both '1.000' and '0,1'"),
        (CLEAN.replace("eta_4", "eta_3"), "needs eta_DS, eta_DI"),
        (CLEAN.replace("name", "k_I"), "'k_I', which cannot vary here"),
        (CLEAN.partition("\n")[2], "no header row"),
        (CLEAN.partition("\n")[0], "no games"),
        ("", "no header row"),
        (b"PK\x03\x04...", "Save it as CSV"),
    ],
)
def test_wrong_and_ambiguous_files_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_games(write(tmp_path, content), DOMAIN, fixed=["k_I"])


def read_steady(tmp_path, content):
    return read_games(write(tmp_path, content), DOMAIN, optional=["k_I"], steady=True)


@pytest.mark.parametrize("label", ["Total", "Grand total:", "Summe", "All", ""])
def test_a_row_of_totals_is_no_game(tmp_path, label):
    with pytest.raises(InputError, match="line 4 holds the totals"):
        read_games(write(tmp_path, f"{CLEAN}{label},1.1,0.2,0.3,0.4,12.5\n"), DOMAIN)
    with pytest.raises(InputError, match="line 4 holds the totals"):
        read_steady(tmp_path, f"name,k_I\nlow,0.9\nhigh,1.1\n{label},2\n")


def test_an_index_is_no_part_of_a_single_constant(tmp_path):
    assert read_steady(tmp_path, ",k_I\n0,3\n1,5\n").constants["k_I"].tolist() == [3, 5]
    assert read_steady(tmp_path, "k_I\n0,3\n1,5\n").constants["k_I"].tolist() == [0.3, 1.5]


def test_totals_may_be_rounded_and_labelled_in_the_index(tmp_path):
    with pytest.raises(InputError, match="line 5 holds the totals"):
        read_steady(tmp_path, ",k_I\n0,0.33\n1,0.33\n2,0.33\nTotal,1.00\n")


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("name,k_I\nnone,0\npartial,1\ntotal,2\n", [0, 1, 2]),
        ("name,k_I\nwinter,1\nspring,2\nsummer,3\n", [1, 2, 3]),
        ("name,k_I\n,1\n,2\n,3\n", [1, 2, 3]),
        ("name,k_I\ntotal,1\nnone,0\nother,1\n", [1, 0, 1]),
        ("name,k_I\nall,0\nsome,1\n", [0, 1]),
    ],
)
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_a_name_or_a_sum_alone_makes_no_totals(tmp_path, content, values):
    assert read_steady(tmp_path, content).constants["k_I"].tolist() == values


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("a,1,.1\nb,1.1,.1\nTotal,2.1,.1\n", 4),
        ("Total,2.1,.2\na,1,.1\nb,1.1,.1\n", 2),
        ("Subtotal,2.1,.1\na,1,.1\nb,1.1,.1\nSubtotal,7,.1\nc,3,.1\nd,4,.1\n", 2),
    ],
)
def test_totals_of_some_columns_or_above_the_games_get_a_warning(tmp_path, rows, line):
    path = write(tmp_path, f"name,k_I,k_D\n{rows}")
    with pytest.warns(MfgflowWarning, match=f"line {line} looks like a row of totals.*k_I"):
        games = read_games(path, DOMAIN, optional=["k_I", "k_D"], steady=True)
    assert len(games.names) == rows.count("\n")


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


ETA, KAPPA, NAMES = [[0.1, 0.2, 0.3, 0.4], [1, 0, 0, 0]], [2.5, 10], ["Zoé", "b"]
FRAME = pd.read_csv(io.StringIO(CLEAN))
RECORDS = [{"name": n, "eta": e, "kappa": k} for n, e, k in zip(NAMES, ETA, KAPPA, strict=True)]
BY_STATE = [
    x | {"eta": dict(reversed([*zip(DOMAIN.states, x["eta"], strict=True)]))} for x in RECORDS
]
WRITERS = {
    "titled.xlsx": lambda path: workbook(path, [["Games"], [], [*FRAME], *FRAME.values.tolist()]),
    "pandas.xlsx": FRAME.to_excel,
    "arrays.npz": lambda path: np.savez(path, eta=ETA, kappa=KAPPA, name=NAMES),
    "records.json": lambda path: path.write_text(json.dumps(RECORDS, indent=1)),
    "by_state.json": lambda path: path.write_text(json.dumps({"games": BY_STATE})),
    "arrays.json": lambda path: path.write_text(
        json.dumps({"eta": ETA, "kappa": KAPPA, "name": NAMES})
    ),
    **{
        f"{x}.json": partial(FRAME.to_json, orient=x)
        for x in ("columns", "index", "split", "table")
    },
    "lines.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "packed.csv.gz": FRAME.to_csv,
    "from_zero.csv": FRAME.rename(columns={f"eta_{x + 1}": f"eta_{x}" for x in range(4)}).to_csv,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.filterwarnings("error")
def test_other_formats_of_the_same_games(tmp_path, name):
    WRITERS[name](tmp_path / name)
    games = read_games(tmp_path / name, DOMAIN)
    assert (games.eta.tolist(), games.kappa[:, 0].tolist(), games.names) == (ETA, KAPPA, NAMES)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", '[{"eta": [1, 0], "kappa": 1}]', "eta of game 1 has 2 entries, and needs 4"),
        ("a.json", '{"eta": [[1,0,0,0],[0,1,0,0]], "kappa": [1,2,3]}', "disagree on the number"),
        ("a.json", '[{"eta": [1, 0, 0, 0], "kappa": null}]', "is not a finite number"),
        ("a.json", "[1, 2", "line 1.*Mend the JSON"),
        ("a.npz", "text", "no archive of plain arrays"),
        ("a.csv", 'eta_1,eta_2,eta_3,eta_4,kappa\n1,0,0,0,"2,500"', "could be 2.5 or 2500"),
    ],
)
def test_wrong_files_of_other_formats_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_games(tmp_path / name, DOMAIN)


def test_numbers_that_could_be_names_are_refused(tmp_path):
    domain = Family(Graph(edges=[(2, 1), (1, "hub")]), Zero()).domain
    with pytest.raises(InputError, match="eta_1 could count the states, or name one"):
        read_games(write(tmp_path, "eta_1,eta_2,eta_3\n1,0,0\n"), domain)
    named = read_games(write(tmp_path, "eta_1,eta_2,eta_hub\n1,0,0\n"), domain)
    assert named.eta.tolist() == [[0, 1, 0]]


def test_pandas_objects_go_by_their_labels():
    eta = pd.DataFrame(ETA, ["x", "y"], DOMAIN.states)[["UI", "DS", "US", "DI"]]
    kappa, constants = pd.Series({"y": 10, "x": 2.5}), pd.DataFrame({"k_I": {"y": 1, "x": 0.4}})
    game = Cybersecurity(T=1), Infection()
    expected = mfgflow.solve(*game, ETA, KAPPA, constants={"k_I": [0.4, 1]}, solver="euler")
    found = mfgflow.solve(*game, eta, kappa, constants=constants, solver="euler", names=eta.index)
    assert (found.u == expected.u).all() and found.names == ["x", "y"]
    assert DOMAIN.parameters(eta.loc["x"], 1)[0, :4].tolist() == pytest.approx(ETA[0])
    for wrong, message in (
        ({"eta": eta.rename(columns={"UI": "ui?x"})}, "has the labels"),
        ({"eta": np.ma.masked_equal(ETA, 0.1)}, "masked entries"),
        ({"names": ["one"]}, "names has 1 entries"),
        ({"solver": "newton"}, "solver cannot be 'newton'"),
        ({"constants": [1]}, "constants must map names"),
    ):
        with pytest.raises(InputError, match=message):
            mfgflow.solve(*game, **{"eta": ETA, "kappa": 1} | wrong)


@pytest.mark.slow
def test_names_stay_text(tmp_path):
    game = build_graph(edges=write(tmp_path, "=1+1,$\\bad{$\n_b,=1+1\n"))
    results = mfgflow.solve(game, Zero(), [1, 0, 0], times=2, rates=True, names=["@SUM($x^$)"])
    mfgflow.write_results(results, tmp_path / "out.csv")
    first = next(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert (first["name"], first["state"]) == ("'@SUM($x^$)", "'=1+1")
    assert float(first["rate_to__b"]) == results.rates[0, 0, results.jumps.index(("=1+1", "_b"))]
    figure = mfgflow.plot(results)
    figure.savefig(tmp_path / "out.png")  # as TeX, these names would raise
    mfgflow.animate(results, tmp_path / "out.gif")
    figure = mfgflow.plot(results, view="curves")
    figure.savefig(tmp_path / "out.png")
    assert len(figure.axes[0].get_legend().get_texts()) == 3
    mfgflow.write_results(results, tmp_path / "out.npz")
    assert np.load(tmp_path / "out.npz")["name"].tolist() == ["@SUM($x^$)"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["games.csv", "games.npz", "games.json"])
def test_games_of_the_most_states(tmp_path, name):
    domain = Family(build_graph(nodes=10_000), LinearCongestion()).domain
    eta, kappa = np.random.default_rng(0).dirichlet(np.ones(10_000), (2, 3))
    header = ",".join(f"{stem}_{x}" for stem in ("eta", "kappa") for x in domain.states)
    np.savetxt(tmp_path / "games.csv", np.c_[eta, kappa], delimiter=",", header=header, comments="")
    np.savez(tmp_path / "games.npz", eta=eta, kappa=kappa)
    (tmp_path / "games.json").write_text(json.dumps({"eta": eta.tolist(), "kappa": kappa.tolist()}))
    games = read_games(tmp_path / name, domain)
    assert np.array_equal(games.eta, eta) and np.array_equal(games.kappa, kappa)
