import re

import pytest

from stoichjax.models.catalogue import CATALOGUE
from support import ROOT


def ours(about, part):
    return {name for name, entry in about[part].items() if entry["ours"]}


def test_the_list_and_the_manual_hold_every_model(cli):
    assert [about["name"] for about in cli("models", "--json").json["models"]] == list(CATALOGUE)
    listing, manual = cli("models").out, (ROOT / "docs" / "reference" / "catalogue.md").read_text(encoding="utf-8")
    for name in CATALOGUE:
        assert re.search(f"^{name} ", listing, re.MULTILINE)
        assert f"`{name}`" in manual


@pytest.mark.parametrize(
    ("name", "starts", "parameters"),
    [
        ("lin", set(), set()),
        ("lke", {"x", "y"}, set()),
        ("lke_two_grazers", {"x", "y1", "y2"}, {"K"}),
        ("wkl_linear", {"x", "y", "p"}, {"alpha", "beta"}),
        ("zimmermann", {"S"}, set()),
        ("mrl", {"x", "y"}, {"mu", "K", "P", "theta", "q", "c", "k", "a", "m", "d"}),
    ],
)
def test_our_own_defaults_are_marked(cli, name, starts, parameters):
    about = cli("models", name, "--json").json
    assert (ours(about, "states"), ours(about, "parameters")) == (starts, parameters)
    assert cli("models", name).out.count(" * ") == len(starts) + len(parameters)


def test_one_model_in_full(cli):
    text = cli("models", "wkl").out
    assert "Wang, Kuang and Loladze (2008)" in text
    assert re.search(r"^p +0.01 \* +mg P/l +pool of x ", text, re.MULTILINE)
    assert re.search(r"^K +0.75 +mg C/l +\(0, inf\) ", text, re.MULTILINE)
    assert "quantity | quality" in text
    assert "Derived: free, Q, C:P" in text
    assert "H | L (held on H)" in cli("models", "lin_nonstoichiometric").out


def test_a_users_model_and_a_mistyped_name(cli, tmp_path):
    (file := tmp_path / "decay.py").write_text(
        "import stoichjax as sj\n"
        "class Decay(sj.Model):\n"
        "    states = (sj.State('x', 1.0),)\n"
        "    k: float = 0.5\n"
        "    def rates(self, state): return (-self.k * state[0],)\n"
    )
    about = cli("models", f"{file}:Decay", "--json").json
    assert (about["summary"], ours(about, "states"), about["parameters"]["k"]["range"]) == ("", set(), [None, None])
    failed = cli("models", "zimmerman")
    assert failed.code == 2
    assert "Did you mean 'zimmermann'" in failed.err
