"""A bad plan is refused before anything runs, with the key at fault."""

import numpy as np
import pytest

from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.studies.campaign.plan import Plan
from dask_svecchia.studies.campaign.simulators.base import seeds_of
from dask_svecchia.studies.campaign.simulators.templates import Template

ECHO = {"command": ["echo", "{{ a }}"], "results": "stdout"}
GOOD = {"inputs": {"a": [0, 1]}, "simulator": ECHO, "runs": 20}

FAULTS = [
    ({"run": 3}, "unknown key, run; use runs"),
    ({"runs": None}, "lacks runs"),
    ({"runs": 0}, "runs: it is 0"),
    ({"runs": 2.5}, "runs: it is 2.5"),
    ({"runs": 10**13}, "runs: .*split the campaign"),
    ({"inputs": {}}, "inputs: there are none"),
    ({"inputs": [1, 2]}, r"inputs is \[1, 2\]"),
    ({"inputs": {"a": [2, 1]}}, "inputs.a: "),
    ({"inputs": {"a": [1, 2, 3]}}, "inputs.a: .*values"),
    ({"inputs": {"a": "lognormal:1"}}, "inputs.a: "),
    ({"inputs": {"a": "loguniform:0:1"}}, "inputs.a: "),
    ({"inputs": {"a": {"values": []}}}, "inputs.a.values: "),
    ({"inputs": {"a": {"value": [1]}}}, "inputs.a.value; use values"),
    ({"inputs": {"status": [0, 1]}}, "inputs.status: "),
    ({"constraints": {"a": [2, None]}}, "constraints: "),
    ({"correlation": {"a:b": 0.5}}, "correlation: "),
    ({"simulator": {}}, "simulator: give exactly one of command, function"),
    ({"simulator": ECHO | {"function": "m:f"}}, "command and function"),
    ({"simulator": ECHO | {"command": ["./absent"]}}, "simulator.command: there is no program"),
    ({"simulator": ECHO | {"command": "echo 1 > out"}}, "simulator.command: .*no shell"),
    ({"simulator": ECHO | {"command": ["echo", "{{ b }}"]}}, "simulator.command: .*choose from a"),
    ({"simulator": ECHO | {"results": None}}, "lacks simulator.results"),
    ({"simulator": ECHO | {"results": "../out"}}, "simulator.results: .*outside"),
    ({"simulator": ECHO | {"templates": ["deck.in"]}}, "simulator.templates: there is no"),
    ({"simulator": ECHO | {"timeout": "soon"}}, "simulator.timeout: "),
    ({"simulator": ECHO | {"timeout": -1}}, "simulator.timeout: "),
    ({"simulator": ECHO | {"retries": -1}}, "simulator.retries: "),
    ({"simulator": ECHO | {"keep": "some"}}, "simulator.keep: "),
    ({"simulator": ECHO | {"vectorized": True}}, "simulator.vectorized: a command"),
    ({"simulator": ECHO | {"outputs": ["a"]}}, "simulator.outputs: "),
    ({"simulator": {"function": "nothing"}}, "simulator.function: .*module:name"),
    ({"simulator": {"function": "absent:f"}}, "simulator.function: .*No module named 'absent'"),
    ({"simulator": {"function": lambda a, b: a}}, "simulator.function: .*argument: 'b'"),
    ({"goal": {"acuracy": 0.1}}, "goal.acuracy; use accuracy"),
    ({"goal": {"accuracy": 2}}, "goal.accuracy: "),
    ({"goal": {"accuracy": 0.1, "optimize": {"y": "min"}}}, "goal: give exactly one"),
    ({"goal": {"optimize": {"y": "low"}}}, "goal.optimize: "),
    ({"goal": {"optimize": {"a": "min"}}}, "goal.optimize: a is an input"),
    ({"goal": {"exceedance": {"output": "y"}}}, "goal.exceedance: give exactly one of above"),
    ({"goal": {"match": "seen.csv"}}, "goal.match: there is no"),
    ({"goal": {"match": {"output": ["y"], "value": [1]}}}, "goal.match: .*no std"),
    ({"batch": 4}, "batch: only a goal"),
    ({"model": {"nu": -1}}, "model.nu: "),
    ({"design": {"b": [0.5]}}, "design: "),
    ({"start": {"a": [0.5]}}, "start: .*no column of outputs"),
]


@pytest.mark.parametrize(("change", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_a_fault_names_its_key_and_leaves_nothing(run, here, change, words):
    with pytest.raises(InputError, match=words):
        run(GOOD | change)
    assert not list(here.iterdir())


def test_yaml_keeps_what_was_written_and_paths_are_the_plans_own(here):
    (here / "study").mkdir()
    (here / "study/deck.in").write_text("{{ rate }} {{ flag }} {{ span }}")
    (here / "study/plan.yaml").write_text(
        "inputs:\n  rate: loguniform:1e-6:1\n  flag: {values: [no, 007]}\n  span: [1e-3, 2e-3]\n"
        "simulator: {command: [cat, deck.in], templates: [deck.in], results: stdout}\nruns: 1e3\n"
    )
    plan = Plan.of("study/plan.yaml")
    runs = plan.columns.frame(plan.hypercube(plan.runs, 0))
    assert len(runs) == 1000 and set(runs.flag) == {"no", "007"}
    assert np.histogram(np.log10(runs.rate), 5, (-6, 0))[0].tolist() == [200] * 5
    assert runs.span.between(1e-3, 2e-3).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("runs: 1\nruns: 2\n", "runs is given twice.*line 2"),
        ("simulator:\n  command: [solve, {{ a }}]\n", "quotes"),
        ("runs: !!python/name:os.getcwd\n", "not valid YAML"),
        ("", "The plan is None"),
    ],
)
def test_bad_yaml_is_explained(here, text, words):
    (here / "plan.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        Plan.of("plan.yaml")


def test_an_input_that_a_program_is_never_given_is_named(here):
    with pytest.warns(EmulatorWarning, match="uses .?b"):
        Plan.of(GOOD | {"inputs": {"a": [0, 1], "b": [0, 1]}})


@pytest.mark.parametrize("place", ["a * 2", "a.__class__", "a|upper", "f(a)", "a:99999999"])
def test_a_template_takes_names_and_formats_alone(place):
    with pytest.raises(InputError, match=r"deck\.in has"):
        Template.of(f"x = {{{{ {place} }}}}", {"a": 1.0}, "deck.in")


def test_a_value_is_never_filled_in_again():
    values = {"a": "{{ b }}", "b": 0.1 + 0.2}
    template = Template.of('{"k": {"a": {{ a }}}, "b": {{b}}} {% x %}', values, "deck.in")
    assert template.filled(values) == '{"k": {"a": {{ b }}}, "b": 0.30000000000000004} {% x %}'


def test_seeds_are_distinct_and_fit_a_signed_integer():
    seeds, others = (seeds_of(np.arange(200_000), seed) for seed in (0, 1))
    assert len(np.unique(seeds)) == len(seeds) and 0 <= seeds.min() < seeds.max() < 2**31
    assert not (seeds == others).any()
