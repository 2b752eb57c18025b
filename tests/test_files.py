import csv

import numpy as np
import pytest

import mfgflow
from mfgflow import InputError, MfgflowWarning
from mfgflow.formats.edge_list import read_edges
from mfgflow.games import Cybersecurity, Family, Infection, Quadratic, Zero, build_graph
from mfgflow.games.table import read_games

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


@pytest.mark.parametrize(
    "content",
    [
        "1,2\n2,3\n",
        "# a path\n1 2 {}\n\n2 3 {}\n",
        "My graph\nSource;Target\n1,0;2,0\n2,0;3,0\n",
        ",To,From\n0,2,1\n1,3,2\n",
        '"from" "to"\n"1" 1 2\n"2" 2 3\n',
        "a\tb\r\n1\t2\r\n2\t3\r\n".encode("utf-16"),
        "   1.0000000e+00   2.0000000e+00\n   2.0000000e+00   3.0000000e+00\n",
    ],
)
def test_saved_forms_of_one_edge_list(tmp_path, content):
    assert read_edges(write(tmp_path, content)) == [("1", "2"), ("2", "3")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nb,c,2.5\n", "line 2: expected two nodes"),
        ("from,to,weight\na,b,2\n", "no use for the columns"),
        ("#DIV/0!,2\n2,3\n", "line 1: expected two nodes"),
        ("a,b\nb,b\n", "joined to itself"),
        ("Paris,Rome\nrome,Oslo\n", "both 'Rome' and 'rome'"),
        ("source,target\n", "no edges"),
    ],
)
def test_wrong_edge_lists_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_edges(write(tmp_path, content))


def test_names_stay_text(tmp_path):
    game = build_graph(edges=write(tmp_path, "=1+1,$\\bad{$\n_b,=1+1\n"))
    results = mfgflow.solve(game, Zero(), [1, 0, 0], times=2, rates=True, names=["@SUM($x^$)"])
    mfgflow.write_results(results, tmp_path / "out.csv")
    first = next(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert (first["name"], first["state"]) == ("'@SUM($x^$)", "'=1+1")
    assert float(first["rate_to__b"]) == results.rates[0, 0, results.jumps.index(("=1+1", "_b"))]
    figure = mfgflow.plot(results)
    figure.savefig(tmp_path / "out.png")  # as TeX, these names would raise
    assert len(figure.axes[0].get_legend().get_texts()) == 3
    mfgflow.write_results(results, tmp_path / "out.npz")
    assert np.load(tmp_path / "out.npz")["name"].tolist() == ["@SUM($x^$)"]
