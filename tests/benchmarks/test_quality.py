import math

import numpy as np
import pytest
import tifffile
from PIL import Image

pytest.importorskip("skimage")
pytest.importorskip("deepinv")
from benchmarks import choices, paper, peers, protocols, race
from tests.scenes import scene


def save(image, path):
    Image.fromarray(np.asarray(image).astype(np.uint8)).save(path)


@pytest.fixture
def folder(tmp_path):
    """Two clean images, and one measured scene of each kind."""
    clean, random = scene(40, 52, peak=40).numpy(), np.random.default_rng(0)
    save(6 * clean, tmp_path / "wide.png")
    save(4 * clean.T, tmp_path / "tall.png")
    for name in ("photon_counts", "fmd"):
        (tmp_path / name).mkdir()
    tifffile.imwrite(tmp_path / "photon_counts/cell.tif", random.poisson(clean, (9, 40, 52)).astype(np.uint8))
    save(3 * clean + 5, tmp_path / "fmd/tissue_gt.png")
    save(3 * random.poisson(clean) + 5, tmp_path / "fmd/tissue_raw1.png")
    return tmp_path


def run(module, folder, *more):
    """The report's tables, as the numbers in the first row with each name."""
    module.main([str(folder), "--quick", "--output", str(folder / "out"), *map(str, more)])
    text = (folder / "out" / module.__name__.split(".")[-1] / "report.md").read_text(encoding="utf-8")
    rows = {}
    for block in text.split("\n\n"):
        for line in block.splitlines()[2:]:
            name, *cells = line.strip("| ").split(" | ")
            rows.setdefault(name, [float(cell) for cell in cells])
    return rows


def test_scores_and_loading(folder):
    assert [image.max().item() for image in protocols.load_folder(folder).values()] == [1, 1]
    assert protocols.psnr(np.full(4, 9, np.uint8), np.full(4, 10, np.uint8), 100) == pytest.approx(40)
    assert protocols.ssim(scene(), scene(), 80) == pytest.approx(1)
    case = peers.measured_case(*protocols.measured(folder)["tissue"])
    assert case.gain == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize("start", [0.2, 3.0, 40.0])
def test_the_search_finds_a_peak(start):
    assert protocols.tuned(lambda x: -(math.log(x / 3.3) ** 2), start) == pytest.approx(3.3)


def test_a_folder_without_images_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        paper.main([str(tmp_path)])
    assert "no images" in capsys.readouterr().err


def test_paper_runs_and_resumes(folder, monkeypatch):
    rows = run(paper, folder)
    assert min(rows["NB"]) > 15
    assert (folder / "out/paper/wide.png").exists()
    monkeypatch.setattr(paper, "solved", None)
    assert run(paper, folder) == rows


def test_choices_runs(folder):
    assert min(run(choices, folder)["Photographs"]) > 18


def test_peers_runs_and_measures_chosen_rows_again(folder, monkeypatch):
    rows = run(peers, folder, "--train", folder, "--measured", folder)
    raw = rows.pop("Raw frame")[0]
    assert "deepinv unfolded, trained" in rows
    assert all(row[0] > raw + 2 for row in rows.values())
    monkeypatch.setattr(peers, "untrained", lambda case: case.counts)
    assert run(peers, folder, "--only", "untrained") == {
        "Ours, untrained layer": rows["Ours, untrained layer"]
    }
    assert run(peers, folder, "--only", "untrained", "--redo", "Ours")["Ours, untrained layer"][0] == raw


def test_race_runs(folder):
    assert list(run(race, folder, "--train", folder)) == ["tall", "wide"]
    assert (folder / "out/race/race.png").exists()
