"""The command asks torch for huge pages where Linux gives them on request."""

import os
import sys

import pytest

from nbadmm_torch._cli import main, pages

NAME = "THP_MEM_ALLOC_ENABLE"


@pytest.mark.parametrize(
    ("policy", "given", "expected"),
    [
        ("always [madvise] never", None, "1"),
        ("always [madvise] never", "0", "0"),
        ("always madvise [never]", None, None),
        (None, None, None),
    ],
)
def test_the_command_asks_unless_the_system_or_the_user_says_no(
    tmp_path, monkeypatch, policy, given, expected
):
    if policy:
        (tmp_path / "enabled").write_text(policy)
    others = {name: value for name, value in os.environ.items() if name != NAME}
    monkeypatch.setattr(os, "environ", others | ({NAME: given} if given else {}))
    monkeypatch.setattr(pages, "_POLICY", tmp_path / "enabled")
    monkeypatch.setattr(sys, "argv", ["nbadmm", "--help"])
    with pytest.raises(SystemExit, match="0"):
        main()
    assert os.environ.get(NAME) == expected
