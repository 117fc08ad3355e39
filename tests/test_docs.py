"""The manual's links, and the mentions of its pages elsewhere, lead somewhere."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("docs/*/*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        yield (page.parent / path).resolve() if path else page, anchor


def test_every_link_has_its_page_and_heading():
    dead = [
        (page.name, target.name, anchor)
        for page in (ROOT / "README.md", *PAGES)
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert dead == []


def test_the_readme_leads_to_every_page():
    assert {target for target, _ in links(ROOT / "README.md") if target.suffix == ".md"} == set(PAGES)


def test_pages_that_the_code_mentions_exist():
    patterns = "toleraid/**/*.py", "benchmarks/**/*.py", "monitoring/*.yml", "systemd/*"
    texts = [file.read_text() for pattern in patterns for file in ROOT.glob(pattern)]
    mentioned = {ROOT / path for text in texts for path in re.findall(r"docs/[\w/-]+\.md", text)}
    assert mentioned and mentioned <= set(PAGES)
