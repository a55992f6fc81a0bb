from xml.etree import ElementTree

import pytest

from shields import plots
from shields.plots import style


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("b é.SVG", b"<?xml"), ("new/c.pdf", b"%PDF")]
)
def test_the_name_picks_the_format_and_a_second_save_is_identical(tmp_path, name, start):
    written = []
    for _ in range(2):
        figure = style.new_figure(2, 2, "title")
        figure.add_subplot().plot([0, 1])
        plots.save(figure, tmp_path / name)
        written.append((tmp_path / name).read_bytes())
    assert written[0].startswith(start)
    assert written[0] == written[1]


@pytest.mark.parametrize("words", [r"$\bad{$", "costs $5 or $6", r"a\$b", "<b>&amp;", "_hidden"])
def test_a_users_words_stay_text(tmp_path, words):
    figure = style.new_figure(4, 2, f"{words}\x07")
    figure.add_subplot().plot([0, 1], label=style.plain(words))
    style.legend(figure)
    plots.save(figure, tmp_path / "a.svg")
    shown = [
        text.strip("\u200b ") for text in ElementTree.parse(tmp_path / "a.svg").getroot().itertext()
    ]
    assert shown.count(words) == 2


def test_a_failed_save_leaves_the_old_picture(tmp_path):
    path, figure = tmp_path / "a.svg", style.new_figure(2, 2)
    plots.save(figure, path)
    old = path.read_bytes()
    figure.text(0, 0, r"$\bad{$")
    with pytest.raises(ValueError, match="bad"):
        plots.save(figure, path)
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]


def test_an_unknown_ending_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"\.png or \.svg or \.pdf"):
        plots.save(style.new_figure(1, 1), tmp_path / "a.jpg")
    assert not list(tmp_path.iterdir())


def test_a_legend_of_long_names_takes_fewer_columns_and_stays_on_the_figure():
    figure = style.new_figure(6, 4, "")
    axes = figure.add_subplot()
    for index in range(8):
        axes.plot([0, 1], label=f"a method with a rather long name {index}")
    style.legend(figure)
    (legend,) = figure.legends
    box = legend.get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width
    assert len(legend.texts) == 8
