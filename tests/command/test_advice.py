"""What the command advises, or shows as an example, can be typed."""

import re
import shlex
from typing import get_args

import pytest

from sparselmm.command import flags as tables
from sparselmm.command import help_text
from sparselmm.command.advice import with_flags
from sparselmm.command.arguments import parse_arguments
from sparselmm.inference.options import DegreesOfFreedom, Information


@pytest.mark.parametrize(
    ("prefix", "advice", "flags"),
    [
        ("", "header=False", "--no-header"),
        ("", "units=True", "--units"),
        ("", "skip=2", "--skip 2"),
        ("", "text=['week 6', 'id']", "--text 'week 6' --text id"),
        ("", "missing=['-99']", "--missing=-99"),
        ("", "fallback=('toeph', 'cs')", "--fallback toeph,cs"),
        ("", "method='ML'", "--ml"),
        ("", "adjusted=True", "--adjusted"),
        ("", "solver='iterative'", "--solver iterative"),
        ("", "at={'age': [40, 60]}", "--at age=40,60"),
        ("", "hold={'residual': 1.0, 'id': {'cov(a, b)': 0}}", "--hold residual=1.0 --hold 'id[cov(a, b)]=0'"),
        ("pedigree", "header=False", "--no-pedigree-header"),
        ("pedigree", "unknown=['UNK', 9999]", "--pedigree-unknown UNK,9999"),
        ("pedigree", "match='loose'", "--pedigree-match loose"),
        ("genotypes", "missing=9", "--genotypes-missing 9"),
        ("population", "decimal=','", "--population-decimal ,"),
    ],
)
def test_a_keyword_becomes_a_flag_that_is_accepted(prefix, advice, flags):
    assert with_flags(f"Pass {advice}, or stop.", prefix) == f"Pass {flags}, or stop."
    assert parse_arguments(["fit", "data.csv", "y ~ x", *shlex.split(flags)]).action == "fit"


def test_a_keyword_with_no_value_becomes_its_flag():
    assert with_flags("Raise max_iterations, or give fallback=.") == "Raise --max-iterations, or give --fallback."


def test_the_choices_are_the_librarys():
    assert tables.INFERENCE["information"]["choices"] == get_args(Information)
    assert tables.INFERENCE["df"]["choices"] == get_args(DegreesOfFreedom)


def test_quoted_labels_and_calls_are_left_alone():
    message = "The fit's level 'dose level=3 or sample_size 2' is in scale(x, scale=2). Give {}."
    assert with_flags(message.format("skip=2")) == message.format("--skip 2")


def test_the_users_own_text_is_left_alone():
    message = "The level 'skip=2' is odd.\n    y ~ f(x, skip=2)"
    assert with_flags(message) == message


def test_the_examples_of_help_are_accepted():
    text = (help_text.TOP + help_text.FIT + help_text.PREDICT).replace("\\\n", "")
    examples = [shlex.split(line) for line in re.findall(r"^ +sparselmm (.*?)(?: > \w+\.csv)?$", text, re.MULTILINE)]
    assert {parse_arguments(example).action for example in examples} == {"demo", "fit", "predict"}
