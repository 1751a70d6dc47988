"""The commands' help, and the manual's examples."""

import re
import runpy
import shlex

import pytest
from support import ROOT


@pytest.mark.parametrize("path", sorted(ROOT.glob("bin/fp_*.py")), ids=lambda path: path.name)
def test_each_commands_example_is_a_valid_command_line(path):
    parser = runpy.run_path(str(path))["parser"]
    examples = re.findall(rf"^(?:Example:|) +{path.name} (.*)", parser.format_help(), re.MULTILINE)
    assert examples and all(parser.parse_args(shlex.split(example)) for example in examples)


def test_the_api_page_runs(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cohort").symlink_to(demo)
    code, names = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)), {}
    exec(code.replace("fp.Options(", "fp.Options(effort=0.1, "), names)
    assert names["metrics"]["clusters"] > 10 and (tmp_path / "out/dfc/clusters.trx").exists()


def test_the_manuals_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
