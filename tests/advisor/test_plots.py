"""The labels of the pictures of `plan` and `afr`."""

from itertools import combinations

import pytest
from matplotlib.figure import Figure

from toleraid.cli import build_app

NAME = "WESTERN DIGITAL ULTRASTAR DC HC550 ENTERPRISE CAPACITY WUH7218"
SCHEMES = "".join(f" --scheme {data}+10" for data in range(1, 21))


@pytest.mark.parametrize("line", ["afr drives.csv", f"plan --drives 26 --size 8t --afr 2{SCHEMES}"])
def test_labels_differ_and_neither_clip_nor_overlap(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"{NAME}{model},{day * 30},1\n" for model in range(14) for day in range(22 if model < 3 else 2))
    (tmp_path / "drives.csv").write_text("model,days,failed\n" + "".join(rows))
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: figures.append(figure))
    words = [*line.split(), "--plot", "plot.png"]
    build_app(words[:1])(words, standalone_mode=False)

    (figure,) = figures
    figure.draw_without_rendering()
    named = [axes for axes in figure.axes if axes.get_ylabel() != "AFR (%)"]
    labels = [axes.title for axes in figure.axes] + [t for axes in named for t in axes.get_yticklabels()]
    assert len({label.get_text() for label in labels}) == len(labels)
    boxes = [label.get_window_extent() for label in labels]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
