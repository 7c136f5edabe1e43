import json

import numpy as np
from harness import starloop

from starloop.tools.validation.papers.figures import Figure


def test_every_paper_is_reproduced():
    result = json.loads(starloop("papers", "--quick", "--json").stdout)
    assert list(result["papers"]) == ["euve", "taste", "alignment"]
    figures = {figure["name"]: figure for paper in result["papers"].values() for figure in paper}
    assert all(figure["agrees"] for figure in figures.values())
    assert round(figures["Table 3: √q in closed form"]["ours"], 1) == 50.7
    assert 0.6 < figures["Smoother over filter"]["ours"] < 0.7


def test_the_table_puts_our_figure_beside_the_papers():
    rows = starloop("papers", "alignment", "--quick").stdout.splitlines()
    assert rows[1].split()[-6:-4] == ["50″", "50.7″"]


def test_a_figure_differs_if_any_value_is_out_of_range_or_missing():
    assert Figure("", "", np.array([1.0, 2.0]), 1, 2).agrees
    assert not Figure("", "", np.array([1.0, 2.1]), 1, 2).agrees
    assert not Figure("", "", np.nan, 1, 2).agrees
