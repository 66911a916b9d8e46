"""A program written against a release keeps working: no member, argument or default is lost."""

import json
from pathlib import Path

import pytest

import interface

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def subjects():
    return interface.subjects()


def accepts(now, released):
    """Whether every call that fits the released arguments fits today's, and means the same."""
    now, released = now.split(), released.split()
    in_order = [each for each in released if not each.startswith("*")]
    by_name = {each.lstrip("*") for each in now if each in released or each[:2] != "**"}
    added = by_name.difference(each.lstrip("*") for each in released)
    return (
        now[: len(in_order)] == in_order
        and all(each.lstrip("*") in by_name for each in released)
        and all("=" in each for each in added)
    )


@pytest.mark.filterwarnings("ignore::manyiv_sm.IVWarning")
@pytest.mark.parametrize("name", RELEASED)
def test_every_released_member_is_kept(subjects, name):
    now, released = interface.members(subjects[name]), RELEASED[name]
    assert set(released["values"].split()) | set(released["functions"]) <= set(now)
    for member, arguments in released["functions"].items():
        # The default set is the summary's, which is CLR wherever that release had a CLR set.
        if member == "conf_set":
            arguments = arguments.replace("method='clr'", "method=None")
        assert accepts(now[member], arguments), (member, now[member])


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ("a b=1 *c=2", True),
        ("a b=1 d=0 c=2", True),
        ("a b=1 *c=2 **more", True),
        ("a b=2 *c=2", False),
        ("a *b=1 *c=2", False),
        ("b=1 a *c=2", False),
        ("a b=1", False),
        ("a b=1 *c=2 *d", False),
    ],
)
def test_what_counts_as_a_break(now, fits):
    assert accepts(now, "a b=1 *c=2") == fits
