import ast
import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import Said

import rmab_agents
from rmab_agents.cli.flags import as_flag, quoted
from rmab_agents.notes import Note, UserError, Words, info, say, spelling, warning
from rmab_agents.notes.sentences import catalogue

SOURCE = [ast.parse(path.read_bytes()) for path in Path(rmab_agents.__file__).parent.rglob("*.py")]
NODES = [node for tree in SOURCE for node in ast.walk(tree)]
CALLS = [
    node
    for node in NODES
    if isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant)
    if ast.unparse(node.func).rpartition(".")[2] in ("info", "warning", "UserError", "within")
]
FIELD = re.compile(r"\{(\w+)")


def facts_of(code):
    """The facts that a template shows, with those of the templates inside it."""
    names = set(FIELD.findall(catalogue()[code]))
    parts = {name for name in names & catalogue().keys() if name not in (code, "setting", "cell")}
    return names - parts | {fact for part in parts for fact in facts_of(part)}


def test_every_code_in_use_has_a_sentence_and_every_sentence_is_in_use():
    assert {call.args[0].value for call in CALLS} <= catalogue().keys()
    texts = {node.value for node in NODES if isinstance(node, ast.Constant)}
    parts = {name for template in catalogue().values() for name in FIELD.findall(template)}
    assert catalogue().keys() - texts - parts == set()


def test_every_note_is_given_the_facts_that_its_sentence_shows():
    added_later = {"note", "n", "follows", "lags", "cell"}
    plain = [call for call in CALLS if all(keyword.arg for keyword in call.keywords)]
    missing = {
        (call.args[0].value, fact)
        for call in plain
        for fact in facts_of(call.args[0].value) - {keyword.arg for keyword in call.keywords} - added_later
    }
    assert len(plain) > 200
    assert missing == set()


def test_every_code_can_be_said():
    for code, template in catalogue().items():
        facts = dict.fromkeys(facts_of(code), 2)
        whole = " ".join([template, *(catalogue()[part] for part in FIELD.findall(template) if part in catalogue())])
        for name, form in re.findall(r"\{(\w+):(some|many|word|cause|[^{}]* [^{}]*)\}", whole):
            facts[name] = {"word": "arm", "cause": info("all_closed")}.get(form, ["a", "b"])
        assert not re.search(r"[{}\[\]`]|\n ", say(Note(code, facts=facts))), code


def test_a_setting_is_spelled_as_its_caller_types_it():
    error = UserError("column_not_given", setting="by", name="van crew")
    assert str(error).startswith("by='van crew' is not")
    with spelling(as_flag):
        assert str(error).startswith('--by "van crew" is not')
    assert [as_flag("dayfirst", False), as_flag("wide", True), as_flag("max_age", None)] == [
        "--monthfirst",
        "--wide",
        "--max-age",
    ]


@pytest.mark.parametrize(("text", "typed"), [("a,b", "a,b"), ("a little", '"a little"'), ("it's", '"it\'s"')])
def test_printed_commands_use_quotes_that_every_shell_takes(text, typed):
    assert quoted(text) == typed


def test_the_users_text_is_no_template_and_takes_no_noun():
    note = info("arms_added", n=1, arms=["an arm {n} [`x`]"])
    assert say(note, Words("farm", "farms")) == "1 new farm(s) were added: 'an arm {n} [`x`]'."


def test_a_note_comes_back_whole_from_json():
    note = warning("nobody_left", reasons=[info("out_as_closed", n=np.int64(3))]).within("for_team", team="north")
    again = Note.from_json(json.loads(json.dumps(note.to_json())))
    assert again == note == Said("nobody_left", team="north")
    assert say(again) == "for 'north', no arm is left to contact: 3 arm(s) whose case is closed"
