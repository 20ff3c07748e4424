"""Every part of the benchmarks runs and prints finite figures. Their values are no test's business."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import nbadmm_torch as nb
from benchmarks import peers
from benchmarks.__main__ import COMMANDS, build_parser, main
from benchmarks.methods import Case, parse_method
from tests.scenes import PSF, measured, scene

ROOT = Path(__file__).parents[2]
# These take many seconds on full-sized stacks, and do little but call the library.
LEFT_OUT = {("measured", "nucleus"), ("speed", "nucleus")}
LEFT_OUT |= {("optics", part) for part in ("model", "time", "beads", "restored")}
PARTS = [(command, part) for command in COMMANDS for part in COMMANDS[command]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A data folder with small simulated files."""
    root = tmp_path_factory.mktemp("data")

    def place(name):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        return root / name

    rng = np.random.default_rng(0)
    clean = scene(56, 60).numpy() + 1
    frames = rng.poisson(clean, (5, *clean.shape)).astype(np.float32) + 1
    for name in ("bsds/train/a", "bsds/paper/a", "fmd/tissue_gt"):
        Image.fromarray(clean.astype(np.uint8)).save(place(f"{name}.png"))
    Image.fromarray(frames[0].astype(np.uint8)).save(place("fmd/tissue_raw1.png"))
    tifffile.imwrite(place("photon_counts/cell.tif"), frames)
    for name in ("val/radar_2", "val/confocal_actin", "test/scmos_microtubules"):
        np.savez(place(f"measured/{name}.npz"), frames=frames, ref=clean + 1)
    np.savez(place("pairs/galaxies_2.npz"), frame=measured(), reference=scene(), psf=PSF)
    sparse = rng.poisson(0.4, (200, 400))
    for name, image in {"counts": sparse, "background": np.full(sparse.shape, 0.3), "psf": PSF}.items():
        fits.writeto(place(f"fermi/{name}.fits.gz"), np.asarray(image, np.float32))
    fits.writeto(place("sky/ntt.fits"), frames[0])
    fits.writeto(place("sky/ntt_psf.fits"), PSF.numpy())
    tifffile.imwrite(place("clean/stacks/cell.tif"), frames[:, :24, :24])
    return root


@pytest.fixture
def run(folder, tmp_path, capsys):
    def run_and_read(line):
        main([*line.split(), "--quick", "--data", str(folder), "--output", str(tmp_path)])
        return capsys.readouterr().out

    return run_and_read


def read_rows(report):
    rows = [line.strip("| ").split(" | ") for line in report.splitlines() if line.startswith("| ")]
    return {name: cells for name, *cells in rows[2:]}


@pytest.mark.slow
@pytest.mark.parametrize(("command", "part"), [one for one in PARTS if one not in LEFT_OUT])
def test_a_part_runs(command, part, run, tmp_path):
    report = run(f"{command} {part} --methods plain --cases 3 --pictures")
    assert read_rows(report) or list(tmp_path.glob("*.png"))
    assert not re.search(r"\bnan\b", report)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["measured pairs", "flux sky", "simulated tomography", "speed training"])
def test_peers_run_only_when_asked(part, run):
    names = "Richardson|MLEM|deepinv"
    assert re.search(names, run(f"{part} --methods plain --peers"))
    assert not re.search(names, run(f"{part} --methods plain"))


@pytest.mark.slow
def test_peers_beat_the_raw_frame_and_run_once_while_ours_run_every_time(run, monkeypatch):
    monkeypatch.setattr(peers, "_score_bm3d", lambda cases: [99.0])  # It is optional, and slow.
    rows = read_rows(run("simulated field --peers --methods plain"))
    raw = rows.pop("Raw frame")
    assert "deepinv unfolded, trained" in rows
    assert all(float(row[0]) > float(raw[0]) + 2 for row in rows.values())

    monkeypatch.setattr(peers, "tuned", None)
    monkeypatch.setattr(nb.NBADMM, "forward", lambda self, counts, **_: nb.blur(counts, None))
    assert read_rows(run("simulated field --peers --methods plain")) == rows | {
        "Raw frame": raw,
        "plain": raw,
    }


def test_a_method_takes_options_or_a_saved_layer(tmp_path):
    case = Case(measured().numpy(), scene().numpy(), PSF.numpy(), r=10)
    layer = nb.NBADMM(PSF, 10, iterations=3, regulariser="local")
    expected = layer(measured()).detach()
    np.testing.assert_allclose(
        parse_method("plain:iterations=3,regulariser=local")(case), expected, atol=1e-3
    )
    layer.save(tmp_path / "layer.safetensors")
    np.testing.assert_allclose(parse_method(str(tmp_path / "layer.safetensors"))(case), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("flux star", "flux has no part 'star'"),
        ("measured pairs", "give --data"),
        ("measured pairs --data nowhere", "pairs is missing"),
        ("sweep --methods best", "'best' is neither"),
        ("sweep --methods plain:40", "plain:iterations=40"),
        ("sweep --cases 0", "at least 1"),
    ],
)
def test_a_bad_command_is_refused(line, message, capsys):
    with pytest.raises(SystemExit):
        main(line.split())
    assert message in capsys.readouterr().err


def test_the_manual_cites_only_commands_that_exist():
    text = "\n".join(
        page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    )
    assert "-m benchmarks." not in text
    lines = re.findall(r"python -m benchmarks ([a-z][^`\n]*)", text)
    assert lines
    for line in lines:
        given = build_parser().parse_intermixed_args(shlex.split(line, comments=True))
        assert set(given.parts) <= set(COMMANDS[given.command]), line
