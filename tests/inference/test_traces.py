"""Files as people save them give the same traces, and what is ambiguous names its line."""

import numpy as np
import pytest

import prmdsl
from prmdsl.inference import columns
from prmdsl.inference.traces import read_traces

STEPS = [((), -0.5, False), (("key",), 0, False), (("door", "rain"), 1250.5, True), ((), 0, False)]
SPELLINGS = {
    "plain": "label,reward,terminated\n,-0.5,0\nkey,0,0\ndoor rain,1250.5,1\n,0,0\n",
    "german": "Label;Reward;Terminated\r\n;-0,5;FALSCH\r\nkey;0;FALSCH\r\nrain,door;1.250,5;WAHR\r\n;0;\r\n",
    "title": "\ufeffRun 7, with its reward\n\nREWARD\tnote\tterminated\tlabels\n−.5\tx\tno\t\n\n0\t\tno\tkey\n\t\t\t\n1250.5\t\tyes\tdoor|rain\n0\t\tno\n",
    "quoted": '"label", "reward", "terminated"\n"",-5e-1,False\n key ,0,False\n"door, rain","1,250.5",True\n"",0,False',
    "columns": "step,rain,key,door,reward,terminated\n1,0,0,0,-0.5,0\n2,0,1,0,0,0\n3,TRUE,,1.0,1250.5,1\n4,0,0,0,0,0\n",
    "lists": "label,reward,terminated\n[],-0.5,0\n['key'],0,0\n\"{door, rain}\",1250.5,1\nset(),0,0\n",
    "episodes": "episode|label|reward|terminated\na||-0.5|0\na|key|0|0\na|door rain|1250.5|1\nb||0|0\n",
}


def steps_of(traces):
    labels = [traces.labels[index] for index in traces.label]
    return list(zip(labels, traces.reward, traces.terminated, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return read_traces(tmp_path / "log.csv")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_same_steps(name, encoding, read):
    text = SPELLINGS[name] if encoding == "utf-8" else SPELLINGS[name].lstrip("\ufeff")
    traces = read(text, encoding)
    assert steps_of(traces) == STEPS
    assert traces.starts.tolist() == [True, False, False, True]


def test_tables_and_lists_give_the_same_steps():
    table = {
        "label": [np.nan, {"key": True, "door": False}, {"rain", "door"}, None],
        "reward": np.array([-0.5, 0, 1250.5, 0]),
        "terminated": np.array([False, False, True, False]),
    }
    rows = [dict(zip(table, step, strict=True)) for step in STEPS]
    for source in (table, rows, [STEPS], [STEPS[:3], [("", 0)]]):
        assert steps_of(read_traces(source)) == STEPS


def test_each_source_starts_an_episode():
    traces = read_traces([[("a", 0), ("b", 1)], {"label": ["c", "a"], "reward": [0, 0]}])
    assert traces.starts.tolist() == [True, False, True, False]
    assert [label for label, _, _ in steps_of(traces)] == [("a",), ("b",), ("c",), ("a",)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("label,reward\n", "no steps"),
        ("a,0\nb,1\n", "no header.*first line is `a,0`"),
        ("label,reward,Reward\na,1,2\n", "two columns called `reward`"),
        ("event,reward\nkey,1\n", "no column `label`"),
        ("label,reward\na,0\n\nb,\n", "line 4: the reward is missing"),
        ("label,reward\na,0\nb,nan\n", "line 3: the reward `nan` is not a number"),
        ("label;reward\na;0\nb;1,000\n", "line 3: .* may be 1000 or 1;"),
        ("label;reward\na;0.5\nb;0,5\n", "line 3: .* different decimal marks"),
        ("label,reward\na,0\na,b,1\n", "line 3: .* put quotes"),
        ("label,reward\na,0,5\n", "line 2: .* put quotes"),
        ('label,reward\n"a,0\nb,1\n', "line 2: .* quote left open"),
        ("label,reward\na,0\nlabel,reward\n", "line 3: the header comes again"),
        ("label,reward,terminated\na,0,2\n", "line 2: `terminated` must be"),
        ("label,reward,episode\na,0,1\na,0,2\na,0,1\n", "line 4: episode `1` comes back"),
        ("label,reward,episode,terminated\na,0,1,1\na,0,1,0\n", "line 3: episode `1` goes on"),
        ("episode,label,reward\n1,a,2\nTotal,,2\n", "line 3: `Total` looks like a sum"),
        ("key,reward\n" + "0,0\n" * 20 + "2,0\n", "line 22: the column `key`"),
    ],
    ids=lambda value: value[:25],
)
def test_what_cannot_be_read_says_where_and_why(text, message, read):
    with pytest.raises(prmdsl.PrmdslError, match=message):
        read(text)


def test_a_column_that_would_end_episodes_is_not_dropped_in_silence(read):
    with pytest.warns(UserWarning, match="`done` of .* is not read"):
        read("label,reward,done\na,1,1\n")


def test_names_that_differ_only_in_case_get_a_warning(read):
    with pytest.warns(UserWarning, match="`Key` and `key` differ only in case"):
        read("label,reward\nkey,1\nKey,0\n")


@pytest.mark.parametrize("source", [3, [3], [("a", 1), ("b", 0)], [[(1.5, 0)]], {"label": ["a"]}])
def test_other_objects_are_refused(source):
    with pytest.raises(prmdsl.PrmdslError):
        read_traces(source)


def test_the_limits_are_kept(monkeypatch):
    with pytest.raises(prmdsl.PrmdslError, match="65 propositions, and the limit is 64"):
        read_traces([[(f"p{n}", 1) for n in range(65)]])
    with pytest.raises(prmdsl.PrmdslError, match="400 different labels, and the limit is 256"):
        read_traces([[(f"p{n % 20} q{n // 20}", 1) for n in range(400)]])
    with pytest.raises(prmdsl.PrmdslError, match="pairs of a label and a reward"):
        prmdsl.infer([[(f"p{n % 15} q{n // 15}", r) for n in range(225) for r in range(10)]])
    monkeypatch.setattr(columns, "MOST_STEPS", 3)
    with pytest.raises(prmdsl.PrmdslError, match="more steps than the limit"):
        read_traces({"label": ["a"] * 4, "reward": [1] * 4})
