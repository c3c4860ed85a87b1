"""Runs the examples of the manual, and checks that its references exist."""

import importlib
import re
import sys
from pathlib import Path

import pytest

import beam_dp
from beam_dp.cli.arguments import build_parser
from beam_dp.spec.filters import FILTER_KEYS
from beam_dp.spec.parse import KEYS
from testbed.examples import blocks, run_blocks
from tests import support

DOCS = support.ROOT / "docs"
PAGES = sorted([*DOCS.glob("*.md"), *support.ROOT.glob("*.md")])
PYTHON = Path(sys.executable)


@pytest.mark.parametrize("page", ["tutorial.md", "spec.md", "api.md"])
@pytest.mark.slow
def test_examples_run(page, tmp_path):
    assert run_blocks(DOCS / page, tmp_path, PYTHON)


def test_the_readme_example_runs(tmp_path):
    (tmp_path / "logs").mkdir()
    support.events(sensors=["m01", "m03"]).assign(badge=7).to_csv(
        tmp_path / "logs/a.csv", index=False
    )
    assert run_blocks(support.ROOT / "README.md", tmp_path, PYTHON)
    assert (tmp_path / "out/_release.json").exists()


def test_the_hand_written_model_works(tmp_path):
    ((_, text),) = blocks(DOCS / "models.md")
    (tmp_path / "model.json").write_text(text)
    spec = support.make_spec()
    assert (
        beam_dp.design(spec, model=tmp_path / "model.json").rmse["lab"]
        < beam_dp.design(spec).rmse["lab"]
    )


def test_every_key_flag_and_name_is_documented():
    keys = {
        key
        for table in (KEYS, FILTER_KEYS)
        for pair in table.values()
        for group in pair
        for key in group
    }
    reference = (DOCS / "spec.md").read_text()
    assert not [
        key
        for key in keys | set(FILTER_KEYS)
        if f"`{key}`" not in reference and f"## {key}" not in reference
    ]
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {flag for parser in commands.values() for flag in parser._option_string_actions}
    assert not [
        name
        for name in {*commands, *flags, *beam_dp.__all__} - {"-h"}
        if name not in (DOCS / "api.md").read_text()
    ]


def test_the_map_of_the_paper_names_real_functions_and_tests():
    page = (DOCS / "paper.md").read_text()
    tests = "".join(path.read_text() for path in (support.ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", page)
    assert named and not [name for name in named if f"def {name}(" not in tests]
    for module, name in re.findall(r"`([a-z_]+(?:\.\w+)*)\.(\w+)`", page):
        assert hasattr(importlib.import_module(f"beam_dp.{module}"), name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]
