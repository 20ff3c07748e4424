import ast
import sys
from pathlib import Path

import torch

import nbadmm_torch as nb

LEVELS = [
    {"_atomic", "_checks", "_extras", "_moved", "_printable"},
    {"_arrays", "_ops"},
    {"_compiled", "_fused", "_measurement", "_psf"},
    {"_admm", "_defaults"},
    {"_regularisers"},
    {"_layer"},
    {"_files", "_physics"},
    {"_restoration", "_training", "deepinv"},
    {"_cli"},
    {"__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}


def test_imports_point_one_way():
    root = Path(nb.__file__).parent
    for path in root.rglob("*.py"):
        home = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("nbadmm_torch"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert target == home or LEVEL[target] < LEVEL[home], f"{path} imports {target}"


def test_a_plain_call_passes_through_few_files():
    layer, counts = nb.NBADMM(nb.gaussian_psf(9, 1.5), 10, backend="torch"), torch.full((64, 64), 20.0)
    root, files = str(Path(nb.__file__).parent), set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        layer(counts)
    finally:
        sys.setprofile(None)
    own = sorted(name.removeprefix(root) for name in files if name.startswith(root))
    assert 5 < len(own) <= 18, own
