import codecs
import re
import stat
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import pytest

from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.messages import decode, encode
from toleraid.daemon.config.file import edit_members, write_new
from toleraid.daemon.config.reloading import plan_reload
from toleraid.daemon.config.schema import TABLES, Config, load_config
from toleraid.daemon.engine_process.process import _settings
from toleraid.daemon.supervisor.commands import ServedArray
from toleraid.daemon.supervisor.emulation import Emulation
from toleraid.engine import Settings

ARRAY = uuid4()
HEAD = f'[array]\nuuid = "{ARRAY}"\nmembers = ["/d/é"]  # Shelf one.\n'
SAVED_AS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
}


@pytest.fixture
def location(tmp_path):
    return locate(str(tmp_path / "a.toml"))


@pytest.fixture
def load(location):
    def load(text, head=HEAD, **overrides):
        location.config.write_text(head + text)
        return load_config(location, overrides)

    return load


def test_the_defaults_in_a_new_file_are_the_real_ones(location, load):
    write_new(location.config, ARRAY, ["/d/x"])
    plain = load_config(location)
    assert plain.settings() == Settings()
    uncommented, count = re.subn(r"^# (\w+ = )", r"\1", location.config.read_text(), flags=re.MULTILINE)
    assert count > 10
    assert load(uncommented, head="").model_dump() == plain.model_dump()


def test_every_engine_setting_has_a_key(load):
    config = load(
        'read_only = true\nforce = true\n[reads]\npolicy = " Reactive"\nslowdown_threshold = 3\n'
        'slowdown_repeats = 5\nextra_reads = 2\nhedge_floor = "2MS"\n[writes]\nmax_lagging = 0\n'
        'stage = false\nlag_threshold = 8\nlag_after = "1s"\n'
        '[recovery]\nmember_timeout = 7\nspare_delay = "1h30m"\nrate_limit = "50M"\nmin_rate = "5m"\n'
    )
    settings, defaults = asdict(config.settings()), asdict(Settings())
    settings |= settings.pop("reads")
    defaults |= defaults.pop("reads")
    only_for_experiments = ["decode_early", "remove_queued"]
    assert [name for name in defaults if settings[name] == defaults[name]] == only_for_experiments
    assert (settings["policy"], settings["hedge_floor_seconds"]) == ("reactive", 0.002)
    assert (settings["spare_delay_seconds"], settings["background_bytes_per_second"]) == (5400, 50 << 20)
    assert settings["least_background_bytes_per_second"] == 5 << 20


def test_the_stage_setting_reaches_the_engine_at_a_start_and_at_each_reload(location, load):
    sent = []

    def call(command, settings, **_):
        sent.append(decode(encode(settings)))
        return {}

    array = ServedArray(location, load("[writes]\nstage = FALSE"))
    array.start(SimpleNamespace(call=call), SimpleNamespace(parity=2), [])
    for text, said in ("", "true"), ("[writes]\nstage = false", "false"):
        plan = plan_reload(array.config, load(text))
        assert plan.describe() == f"Changed writes.stage to {said}."
        array.configure(plan.config)
    assert list(map(_settings, sent)) == [Settings(stage=False), Settings(), Settings(stage=False)]
    assert "stage" not in sent[1], "the last release neither sends nor knows it"


def test_the_reference_has_every_key():
    reference = (Path(__file__).parents[2] / "docs/reference/config.md").read_text()
    assert list(TABLES) == list(Config.model_fields)
    for name, table in TABLES.items():
        section = reference.partition(f"## [{name}]")[2].partition("\n## ")[0]
        assert [key for key in table.model_fields if f"`{key}`" not in section] == [], name


def test_the_command_line_overrides_single_keys(load):
    reads = load('[reads]\npolicy = "none"\nextra_reads = 2\n', reads={"policy": "proactive"}).reads
    assert (reads.policy, reads.extra_reads) == ("proactive", 2)


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ("[reads]\npolcy = 'none'", "reads.polcy is not a known key; did you mean policy?"),
        ("[reads]\nSlowdown-Threshold = 3", "did you mean slowdown_threshold?"),
        ("[read]\npolicy = 'none'", "did you mean reads?"),
        ("policy = 'none'", "it belongs under [reads]"),
        ("[io]\nxyz = 1", "the known ones are backend"),
        ("[emulation.members.x]\nlatncy = 1", "did you mean latency?"),
        (
            "[reads]\npolicy = 'fast'",
            "reads.policy should be 'none', 'reactive', 'proactive', 'adaptive', 'cost' or 'assisted', not",
        ),
        ("[reads]\nslowdown_threshold = 1", "greater than 1"),
        ("[reads]\nslowdown_threshold = nan", "reads.slowdown_threshold"),
        ("[reads]\nextra_reads = true", "reads.extra_reads"),
        ("[writes]\nmax_lagging = -1", "writes.max_lagging"),
        ("[writes]\nstage = 'sometimes'", "writes.stage should be a valid boolean"),
        ("stage = false", "it belongs under [writes]"),
        ("[recovery]\nspare_delay = '15 parsecs'", "not a duration"),
        ("[recovery]\nmember_timeout = '0s'", "greater than 0"),
        ("[recovery]\nrate_limit = '1,5m'", "not a size"),
        ("[nbd]\ntcp = 10809", "HOST:PORT"),
        ("[nbd]\nsocket = ''", "not a path"),
        ("[[reads]]", "should be a table"),
        ("[reads]\npolicy = none", "line 5"),
    ],
)
def test_a_mistake_is_named(load, location, text, saying):
    with pytest.raises(OperatorError) as refusal:
        load(text)
    assert saying in str(refusal.value) and str(location.config) in str(refusal.value)


def test_omitted_members_and_uuid(load):
    assert load(f'[array]\nuuid = "{ARRAY}"', head="").array.members is None
    with pytest.raises(OperatorError, match="members is empty"):
        load(f'[array]\nuuid = "{ARRAY}"\nmembers = []', head="")
    with pytest.raises(OperatorError, match=r"array\.uuid is missing"):
        load('[array]\nmembers = ["x"]', head="")


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "storage.example", "localhost.example"])
def test_tcp_beyond_loopback_needs_consent(load, host):
    with pytest.raises(OperatorError, match="allow_remote"):
        load(f'[nbd]\ntcp = "{host}:10809"')
    assert load(f'[nbd]\ntcp = "{host}:10809"\nallow_remote = true').nbd.is_remote


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]", "LocalHost"])
def test_tcp_on_loopback_needs_none(load, host):
    assert load(f'[nbd]\ntcp = "{host}:10809"').nbd.tcp == (host.strip("[]").lower(), 10809)


@pytest.mark.parametrize("form", SAVED_AS)
def test_other_editors_files_load_and_keep_their_form_when_edited(location, form):
    location.config.write_bytes(SAVED_AS[form](HEAD))
    location.config.chmod(0o640)
    assert load_config(location).array.members == ["/d/é"]
    edit_members(location, add=["/d/[x]"], drop=lambda entry: entry == "/d/é")
    assert location.config.read_bytes() == SAVED_AS[form](HEAD.replace("/d/é", "/d/[[]x]"))
    assert stat.S_IMODE(location.config.stat().st_mode) == 0o640
    assert list(location.config.parent.iterdir()) == [location.config]


def test_a_code_page_is_not_guessed(location):
    location.config.write_bytes(HEAD.encode("cp1252"))
    with pytest.raises(OperatorError, match=r"Line 3 .* Save it as UTF-8"):
        load_config(location)


def test_an_edit_keeps_the_comments_beside_other_members(location):
    before = '[array]\nmembers = [\n    "a",  # top\n    # the loud one\n    "b",  # middle\n    "c",\n]\n'
    location.config.write_text(before)
    edit_members(location, add=["d"], drop=lambda entry: entry == "c")
    assert location.config.read_text() == before.replace('"c"', '"d"')


def test_emulation_is_off_unless_asked_and_a_member_inherits_from_all(load, location, make_file, capfd):
    assert load("").emulation is None
    slow, other = str(make_file()), str(make_file())
    table = load(f'[emulation]\nlatency = "2ms"\n[emulation.members."{slow}"]\nslowdown = 20').emulation
    emulation = Emulation(location, table)
    assert [emulation.behaviour(path)["slowdown"] for path in (slow, other)] == [20, 1]
    assert emulation.behaviour(slow)["latency_seconds"] == 0.002
    assert f"EMULATED: {slow} adds 40 ms" in capfd.readouterr().err
