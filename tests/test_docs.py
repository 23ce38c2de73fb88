"""The Python blocks of each page run, in order, in one namespace."""

import re
from pathlib import Path

import pytest
import torch

from tests.common import BLOCK, run_page

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [
    ROOT / "CONTRIBUTING.md",
    *(ROOT / folder / "README.md" for folder in ("", "examples", "runs")),
    *MANUAL,
]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_the_training_of_several_processes_runs_as_one(tmp_path, monkeypatch):
    begin, store = torch.distributed.init_process_group, torch.distributed.FileStore(str(tmp_path / "store"))
    monkeypatch.setattr(
        torch.distributed, "init_process_group", lambda kind: begin(kind, store=store, rank=0, world_size=1)
    )
    with torch.random.fork_rng():
        result = run_page(ROOT / "docs" / "distributed.md")["train"]()
    assert result.success
    assert result.x[0].norm() == pytest.approx(1, abs=1e-4)


def list_anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in list_anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in MANUAL if f"(docs/{page.name})" not in readme] == []


def test_the_gallery_shows_every_example_with_its_picture():
    gallery = (ROOT / "examples" / "README.md").read_text(encoding="utf-8")
    for script in (ROOT / "examples").glob("*.py"):
        assert f"({script.name})" in gallery
        assert (f"images/{script.stem}.png" in gallery) == ("savefig" in script.read_text(encoding="utf-8"))
